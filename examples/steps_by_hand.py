"""Print the two steps of the paper's Poisson model, and run the DC algorithm on them by hand."""

import cvxpy as cp
import numpy as np

import nrcmodel as nrc

rng = np.random.default_rng(0)
truth = np.repeat(rng.uniform(0, 50, (4, 3)), 8, axis=0)
counts = rng.poisson(truth)
theta, top = 0.8, 50

X = cp.Variable(counts.shape, "X")
penalty = nrc.group_gmc(cp.diff(X, axis=0), axis=1, theta=theta)
cost = cp.sum(cp.kl_div(counts, X)) + 0.7 * penalty
problem = nrc.Problem(cp.Minimize(cost), [X >= 0, top >= X])

x_step, z_step = problem.subproblems()
with np.printoptions(threshold=4, edgeitems=1):
    print(f"The x-step:\n{x_step}\n\nThe z-step:\n{z_step}\n")

u, anchor, Z = x_step.param_dict["u_X"], z_step.param_dict["X_now"], z_step.var_dict["z_X"]
curvature = counts / top**2  # the least that the likelihood has on the box
for _ in range(25):
    x_step.solve(solver=cp.CLARABEL)
    anchor.value = X.value
    z_step.solve(solver=cp.CLARABEL)
    u.value = theta * curvature * (X.value - Z.value)  # the gradient of the envelope
by_hand = X.value

problem.solve(warm_start=False)
difference = np.linalg.norm(by_hand - X.value) / np.linalg.norm(X.value)
print(f"solve() ends {problem.status}, and the loop by hand is within {difference:.0e} of it.")
assert difference < 1e-3
