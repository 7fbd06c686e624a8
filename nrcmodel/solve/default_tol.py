"""The tolerance of a solve whose user names none.

On a large image each further digit takes several times as long as all before it, and the last few
change no picture: ``examples/benchmarks/imaging_defaults.py`` measures both.
"""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.spectra import Grid
from nrcmodel.model.program import Program
from nrcmodel.model.smooth import DiagonalHessian
from nrcmodel.solve.options import DEFAULT_TOL
from nrcmodel.solvers.needs import is_separable_quadratic

# These leave the PSNR within 0.01 dB of the minimiser's. Where every pixel has a datum, the
# residual bounds the error; a blur or a hole hides some of it.
_DENOISING_TOL, _IMAGE_TOL = 1e-3, 1e-4
_LEAST_PIXELS = 8000  # a smaller image reaches the usual tolerance in a second or two
_LEAST_SIDE = 16  # a shorter axis counts channels
_LINK = 1e-3  # of the entry with itself; less may be the rounding of a transform


def default_tol(convex: Program) -> float:
    """Constraints other than bounds hold only to the tolerance, so they keep the usual one."""
    if convex.norm is None or convex.conic or convex.nuclear or convex.balls or len(convex.rows):
        return DEFAULT_TOL
    # The residual is relative to the whole, so an image would hide the error of a small variable.
    if any(math.prod(grid.shape) < _LEAST_PIXELS for grid in convex.grids):
        return DEFAULT_TOL
    if not any(_linked_axes(convex.norm.argument.matrix, grid) > 1 for grid in convex.grids):
        return DEFAULT_TOL
    is_denoising = is_separable_quadratic(convex) and DiagonalHessian().of(convex).all()
    return _DENOISING_TOL if is_denoising else _IMAGE_TOL


def _linked_axes(matrix: LinearMap, grid: Grid) -> int:
    """The number of long axes along which the rows link the middle entry to the next.

    That tells an image from a table of coefficients, whose neighbours are unrelated.
    """
    middle = np.ravel_multi_index([side // 2 for side in grid.shape], grid.shape, order="F")
    impulse = np.zeros(matrix.shape[1])
    impulse[grid.start + middle] = 1
    response = np.abs(matrix.adjoint(matrix @ impulse)[grid.start + middle :])
    strides = np.cumprod([1, *grid.shape[:-1]])[np.array(grid.shape) >= _LEAST_SIDE]
    return int(np.count_nonzero(response[strides] > _LINK * response[0]))
