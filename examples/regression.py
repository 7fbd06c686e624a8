"""Regression with an intercept and sign constraints.

Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), from scikit-learn.
"""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import nrcmodel as nrc

data = load_diabetes()
X, y, names, alpha = data.data, data.target, data.feature_names, 0.1

w, intercept = cp.Variable(len(names), "w"), cp.Variable(name="intercept")
theta = cp.Parameter(nonneg=True, name="theta")
cost = cp.sum_squares(X @ w + intercept - y) / (2 * len(y)) + alpha * nrc.gmc(w, theta=theta)

lasso = Lasso(alpha, tol=1e-12).fit(X, y)
fits = {"Lasso": np.append(lasso.coef_, lasso.intercept_)}

# Suppose that progression may only rise with these features, and only fall with HDL (s3).
rising = [names.index(name) for name in ("age", "bmi", "bp", "s1", "s2", "s4", "s5", "s6")]
signs = [w[rising] >= 0, w[names.index("s3")] <= 0]

for name, share, constraints in [("theta=0", 0, []), ("GMC", 0.8, []), ("GMC, signs", 0.8, signs)]:
    theta.value = share
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve()
    fits[name] = np.append(w.value, intercept.value)

print(" " * 10 + "".join(f"{name:>12}" for name in fits))
for row, feature in enumerate([*names, "intercept"]):
    print(f"{feature:<10}" + "".join(f"{fit[row]:>12.2f}" for fit in fits.values()))
print(problem.result)
