"""The l1 norm and GMC in one dimension, alone and added to a data term."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt

import nrcmodel as nrc
from nrcmodel import plots

x = cp.Variable(name="x")
fit = 0.5 * cp.square(x - 2)  # its curvature is 1, of which GMC cancels B² = 0.8

figure, (alone, summed) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
for name, penalty in {"l1": cp.abs(x), "GMC": nrc.gmc(x, B=0.8**0.5)}.items():
    plots.penalty_shape(penalty, points=61, ax=alone, label=name)
    plots.penalty_shape(fit + penalty, (-1, 4), points=51, ax=summed)
    least = nrc.Problem(cp.Minimize(fit + penalty)).solve()
    summed.plot(x.value, least, "o", color=summed.lines[-1].get_color())
    print(f"{name}: the datum 2 is estimated as {x.value:.2f}")

alone.set_title("the penalty")
alone.legend()
summed.set(title="the penalty plus ½(x − 2)²", ylabel="cost")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/penalty_shape.png")
