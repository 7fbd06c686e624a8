"""Linear operators in a model. Only a small one becomes a matrix, or one for a conic solver."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.atoms import arguments
from nrcmodel.canon.atoms import OperatorAtom
from nrcmodel.canon.constants import value_of
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import as_array
from nrcmodel.linalg.operators import BOUNDARIES, Fourier, Operator, convolution


def apply(op: Any, arg: Any) -> cp.Expression:
    """Apply a linear operator: ``op.matvec(arg.ravel())``.

    ``arg`` is flattened row by row, as SciPy and PyLops expect. The adjoint ``op.rmatvec`` is
    tested against ``op.matvec`` once, in this call.

    Args:
        op (LinearOperator): A SciPy ``LinearOperator`` or a PyLops operator, real or complex. A
            dense or sparse matrix works too.
        arg (cp.Expression): An affine expression, real or complex.

    Returns:
        An affine expression of the shape ``op.dimsd`` where that exists, and otherwise a vector.
    """
    arg = arguments.affine(arg)
    if isinstance(op, np.ndarray) or sp.issparse(op):
        matrix = arguments.as_data(op, "op")
        if matrix.shape[1:] != (arg.size,):
            raise ModelError(f"op has shape {matrix.shape}, but arg has {arg.size} entries.")
        return matrix @ cp.vec(arg, order="C")
    return _expression(arguments.operator(op, arg, "op"), arg)


def convolve(arg: Any, kernel: Any, boundary: str = "reflect") -> cp.Expression:
    """Convolve as ``scipy.ndimage.convolve(arg, kernel, mode=boundary)`` does.

        result[i] = Σₖ kernel[k] · arg[i + c − k],   with c = kernel.shape // 2

    Args:
        arg (cp.Expression): An affine expression, real or complex.
        kernel (array_like): An array with as many axes as ``arg``. It cannot be a Parameter.
        boundary: Beyond its edges, ``arg`` is mirrored ("reflect"), periodic ("wrap") or zero
            ("constant").

    Returns:
        An affine expression of the shape of ``arg``.
    """
    arg, taps = arguments.affine(arg), arguments.as_data(kernel, "kernel")
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        raise ModelError(f"boundary must be 'reflect', 'wrap' or 'constant', not {boundary!r}.")
    if taps.parameters():
        raise ModelError("kernel must be an array: a Parameter's later values would be missed.")
    if taps.ndim != arg.ndim or not arg.ndim:
        raise ModelError(
            f"kernel has shape {taps.shape}, but arg has shape {arg.shape}. They need as many "
            "axes: give the kernel an axis of length 1 where it should not blur."
        )
    operator = convolution(arg.shape, as_array(value_of(taps)), boundary, arg.is_complex())
    return _expression(operator, arg)


def fft(arg: Any, axes: Any = None) -> cp.Expression:
    """The unitary Fourier transform, ``numpy.fft.fftn(arg, axes=axes, norm="ortho")``.

    Args:
        arg (cp.Expression): An affine expression, real or complex.
        axes (int | Sequence[int] | None): The axes to transform. ``None`` means all of them.

    Returns:
        A complex affine expression of the shape of ``arg``.
    """
    arg = arguments.affine(arg)
    chosen = range(arg.ndim) if axes is None else axes if np.iterable(axes) else [axes]
    numbers = [arguments.axis_of(arg, axis, "axes") for axis in chosen]
    if not numbers or len(set(numbers)) < len(numbers):
        raise ModelError(
            f"axes={axes!r} must name distinct axes of arg, which has shape {arg.shape}."
        )
    return _expression(Fourier(arg.shape, numbers, arg.is_complex()), arg)


def _expression(operator: Operator, arg: cp.Expression) -> cp.Expression:
    """CVXPY takes an atom of ours only if it is real, so complex parts go in and out apart."""
    entries = cp.vec(arg, order="F")
    parts = cp.hstack([cp.real(entries), cp.imag(entries)]) if operator.complex_in else entries
    is_small = operator.is_worth_forming()
    image = operator.entries() @ parts if is_small else OperatorAtom(parts, operator)
    if operator.complex_out:
        image = cp.reshape(image, (image.size // 2, 2), order="F") @ np.array([1, 1j])
    return cp.reshape(image, operator.target, order="F")
