"""Time Problem(...).certify() on large models: python tests/certification/certification_timings.py

Give words on the command line to run only the models whose names hold one of them.
"""

import sys
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import nrcmodel as nrc


def images(side=512):
    rng = np.random.default_rng(0)
    X, Y = cp.Variable((side, side)), rng.random((side, side))
    band = sp.diags_array([0.1, 0.8, 0.1], offsets=[-1, 0, 1], shape=(side, side))
    for name, residual, edge in [
        ("denoising", X - Y, 1),
        ("deblurring", band @ X @ band - Y, 0.6**4),
    ]:
        for share in (0.8, 1.2):
            penalty = nrc.tv(X, B=np.sqrt(share * edge / 8))
            yield f"{name}, tv, scalar B", share, 0.5 * cp.sum_squares(residual) + penalty


def regressions(rows=2000, columns=10000):
    rng = np.random.default_rng(0)
    A, y, x = rng.standard_normal((rows, columns)), rng.random(rows), cp.Variable(columns)
    turned = np.linalg.qr(rng.standard_normal((rows, rows)))[0] @ A
    for name, B in [("gmc, B = cA", A), ("gmc, B = cQA", turned)]:
        for share in (0.8, 1.0, 1.2):
            yield name, share, 0.5 * cp.sum_squares(A @ x - y) + nrc.gmc(x, B=np.sqrt(share) * B)


if __name__ == "__main__":
    for models in (images, regressions):
        for name, share, cost in models():
            if any(word in name for word in sys.argv[1:] or [""]):
                began = time.process_time()
                certificate = nrc.Problem(cp.Minimize(cost)).certify()
                seconds = time.process_time() - began
                print(f"{name}, share {share}: {seconds:.1f} s, {certificate!r}", flush=True)
