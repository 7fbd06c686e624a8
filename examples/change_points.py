"""Find when the flow of the Nile changed, and by how much (Cobb, 1978; see nile.txt)."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc

flow = np.loadtxt(Path(__file__).with_name("nile.txt")).ravel()
years = np.arange(1871, 1971)

level, lam = cp.Variable(100), cp.Parameter(nonneg=True)
penalties = {
    "total variation": cp.tv(level),
    "enhanced": nrc.enhance(cp.tv(level)),
    "adaptive": nrc.enhance(cp.tv(level), adaptive=True),
}
levels = {}
for name, penalty in penalties.items():
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(level - flow) + lam * penalty))
    problem.tune(lam)
    levels[name] = level.value
    jumps = zip(years[1:], np.diff(level.value), strict=True)
    print(f"{name}:", ", ".join(f"{jump:+.0f} in {year}" for year, jump in jumps if abs(jump) > 1))

drop = flow[years < 1899].mean() - flow[years >= 1899].mean()
print(f"The mean before 1899 is {drop:.0f} above the mean from then on.")

figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
ax.plot(years, flow, ".", color="0.65", label="measured")
for (name, estimate), style in zip(levels.items(), ["C0", "C1", "C3--"], strict=True):
    ax.step(years, estimate, style, where="mid", linewidth=2, label=name)
ax.set(xlabel="year", ylabel="annual flow at Aswan (10⁸ m³)")
ax.legend(ncols=4, loc="upper right")
ax.set_ylim(400, 1550)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/change_points.png")
