"""Give the penalty a matrix B of your own: one is certified, one is refused and then repaired."""

import cvxpy as cp
import numpy as np

import nrcmodel as nrc

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 20))
y = A[:, :3] @ [3.0, -2.0, 1.0] + 0.3 * rng.standard_normal(60)
x, lam = cp.Variable(20, "x"), 5.0


def model(B: np.ndarray) -> nrc.Problem:
    """Certified if AᵀA ⪰ lam·BᵀB."""
    return nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - y) + lam * nrc.gmc(x, B=B)))


accepted = model(np.sqrt(0.7 / lam) * A)
accepted.solve()
print(accepted.certify(), f"Status: {accepted.status}.", sep="\n", end="\n\n")

# This diagonal B would suit orthogonal columns, but those of A are correlated.
B = np.diag(np.linalg.norm(A, axis=0)) * np.sqrt(0.7 / lam)
try:
    model(B).solve()
except nrc.ConvexityError as error:
    print(error, end="\n\n")
    refusal = error.certificate

repaired = model(np.sqrt(0.9 * refusal.max_scale) * B)  # max_scale is a factor on BᵀB
repaired.solve()
print(repaired.certify(), f"Status: {repaired.status}.", sep="\n")
