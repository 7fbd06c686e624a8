"""Linear functions of arrays as real maps on column-major entries, real over imaginary parts."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp

from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import EPS, Array
from nrcmodel.linalg.bands import Band
from nrcmodel.linalg.maps import LinearMap, as_map, selection, wrap, zeros
from nrcmodel.linalg.matrix_free import MatrixFree

# The conic engine forms an operator's matrix up to this many entries, which is the Fourier
# transform of a 64×64 image; or this many nonzeros, where it is known to be sparse.
FORMED_ENTRIES, FORMED_NONZEROS = 2**25, 10**6
BOUNDARIES = ("reflect", "wrap", "constant")
# A matrix with up to this many nonzeros opens solvers that are faster than products with the
# operator. One that a search solves with again and again repays so many entries.
_SMALL, _SMALL_IF_REUSED = 30_000, 250_000
_DIRECT_TAPS = 128  # up to this many, a signal is convolved faster by sums than by transforms
# So is an image along each axis, up to this many taps, and sides whose bands are quickly made.
_SEPARABLE_TAPS, _SEPARABLE_SIDE = 64, 8192
_PRODUCT = 32 * EPS  # the rounding in an entry of a kernel that is an outer product
_BLOCK = 32  # samples of a signal's sum that are taken at once
_BOUNDED_ENTRIES = 2**22  # to bound its values on a box, it is formed only if that takes no time


class TooLarge(ModelError):
    """Something needs the matrix of an operator that is too large to form."""


class Operator(MatrixFree):
    """Subclasses act on arrays of the shapes ``source`` and ``target``, which may be complex."""

    name = "operator"

    def __init__(
        self, source: tuple[int, ...], target: tuple[int, ...], complex_in: bool, complex_out: bool
    ) -> None:
        self.source, self.target = source, target
        self.complex_in, self.complex_out = complex_in, complex_out
        self.shape = (math.prod(target) * (1 + complex_out), math.prod(source) * (1 + complex_in))

    @abstractmethod
    def forward(self, array: Array) -> Array: ...

    @abstractmethod
    def backward(self, array: Array) -> Array:
        """The adjoint of ``forward``; for a real source, only its real part counts."""

    def apply(self, x: Array) -> Array:
        return to_parts(self.forward(from_parts(x, self.source)), self.complex_out)

    def adjoint(self, y: Array) -> Array:
        return to_parts(self.backward(from_parts(y, self.target)), self.complex_in)

    def is_worth_forming(self, is_reused: bool = False) -> bool:
        """Whether a model is solved faster with the operator's matrix in its place."""
        entries = self.shape[0] * self.shape[1]
        return self._nonzeros() <= _SMALL or (is_reused and entries <= _SMALL_IF_REUSED)

    def _nonzeros(self) -> int:
        """An upper bound on those of the matrix."""
        return self.shape[0] * self.shape[1]

    def entries(self) -> Array | sp.sparray:
        if self.shape[0] * self.shape[1] > FORMED_ENTRIES:
            raise TooLarge(
                f"This needs the {self.shape[0]}×{self.shape[1]} matrix of {self.name}, which is "
                f"formed only up to {FORMED_ENTRIES:,} entries. Only engine='auto' works without "
                "it, and only for the terms and constraints that have a native step."
            )
        return self._formed

    @cached_property
    def _formed(self) -> Array | sp.sparray:
        width = self.shape[1]
        matrix = np.column_stack([self.apply(np.eye(1, width, j)[0]) for j in range(width)])
        matrix[np.abs(matrix) <= 16 * EPS * np.abs(matrix).max(axis=0)] = 0  # a transform's noise
        return as_map(matrix).entries()

    def bound(self) -> LinearMap | None:
        is_small = self.shape[0] * self.shape[1] <= _BOUNDED_ENTRIES
        return abs(wrap(self.entries())) if is_small else None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_formed"}


def from_parts(parts: Array, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    if len(parts) > size:
        joined = np.empty(size, np.result_type(parts, np.complex64))
        joined.real, joined.imag = parts[:size], parts[size:]
        parts = joined
    return parts.reshape(shape, order="F")


def to_parts(array: Array, is_complex: bool) -> Array:
    entries = array.ravel(order="F")
    return (
        np.concatenate([entries.real, entries.imag])
        if is_complex
        else np.ascontiguousarray(entries.real)
    )


class Fourier(Operator):
    """The unitary discrete Fourier transform along some axes."""

    name = "fft"

    def __init__(self, shape: tuple[int, ...], axes: Sequence[int], complex_in: bool) -> None:
        super().__init__(shape, shape, complex_in, True)
        # Those of the transpose, which is contiguous.
        self._axes = [len(shape) - 1 - axis for axis in axes]

    def forward(self, array: Array) -> Array:
        return scipy.fft.fftn(array.T, axes=self._axes, norm="ortho").T

    def backward(self, array: Array) -> Array:
        return scipy.fft.ifftn(array.T, axes=self._axes, norm="ortho").T


class Convolution(Operator):
    """Extend the array past its edges, convolve it circularly, and cut the middle out."""

    name = "convolve"

    def __init__(
        self, shape: tuple[int, ...], kernel: Array, boundary: str, complex_in: bool
    ) -> None:
        super().__init__(shape, shape, complex_in, complex_in or kernel.dtype.kind == "c")
        self._kernel, self._boundary = kernel, boundary
        self._is_direct = len(shape) == 1 and len(kernel) <= _DIRECT_TAPS
        self._extension: LinearMap | None
        if self._is_direct:
            after = len(kernel) // 2
            self._extension = self._picking([np.arange(after + 1 - len(kernel), shape[0] + after)])
            return
        wraps = boundary == "wrap"
        pairs = list(zip(shape, kernel.shape, strict=True))
        self._grid = (
            shape if wraps else tuple(scipy.fft.next_fast_len(n + k - 1, True) for n, k in pairs)
        )
        # The array comes first on the grid, so what lies before it wraps round to the end.
        places = [np.arange(size) for size in self._grid]
        places = [
            np.where(p < n + k // 2, p, p - len(p)) for p, (n, k) in zip(places, pairs, strict=True)
        ]
        self._extension = None if wraps else self._picking(places)
        centred = np.zeros(self._grid, kernel.dtype)
        taps = [
            (np.arange(k) - k // 2) % size for k, size in zip(kernel.shape, self._grid, strict=True)
        ]
        np.add.at(centred, np.ix_(*taps), kernel)
        self._response = (scipy.fft.fftn if self.complex_out else scipy.fft.rfftn)(centred.T)

    def forward(self, array: Array) -> Array:
        if self._extension is not None:
            array = (self._extension @ array.ravel(order="F")).astype(array.dtype, copy=False)
            if self._is_direct:
                return _sliding_sums(array, self._kernel[::-1])
            array = array.reshape(self._grid, order="F")
        return self._filtered(array, self._response)[tuple(map(slice, self.source))]

    def backward(self, array: Array) -> Array:
        if self._is_direct:
            spread = _sliding_sums(np.pad(array, len(self._kernel) - 1), self._kernel.conj())
        else:
            spread = self._filtered(array, self._response.conj())
        return (
            spread if self._extension is None else self._extension.adjoint(spread.ravel(order="F"))
        )

    def _filtered(self, array: Array, response: Array) -> Array:
        grid = self._grid[::-1]
        response = response.astype(np.result_type(array, np.complex64), copy=False)
        if self.complex_out:
            return scipy.fft.ifftn(scipy.fft.fftn(array.T, grid) * response, overwrite_x=True).T
        return scipy.fft.irfftn(scipy.fft.rfftn(array.T, grid) * response, grid, overwrite_x=True).T

    def _picking(self, places: Sequence[Array]) -> LinearMap:
        """The map from the array to its extension's entries on this grid of places."""
        index, inside = np.zeros((), int), np.ones((), bool)
        for place, size in zip(places[::-1], self.source[::-1], strict=True):
            inside = inside[..., None] & (
                (place >= 0) & (place < size) | (self._boundary != "constant")
            )
            folded = place % (2 * size)
            own = (
                np.minimum(folded, 2 * size - 1 - folded)
                if self._boundary == "reflect"
                else place % size
            )
            index = index[..., None] * size + own
        return selection(index.ravel(), math.prod(self.source), 1.0 * inside.ravel()).compact()

    def _nonzeros(self) -> int:
        return super()._nonzeros() if self.complex_out else self.shape[0] * self._kernel.size

    def entries(self) -> Array | sp.sparray:
        taps = np.argwhere(self._kernel)
        if self.complex_out or not 0 < len(taps) * self.shape[0] <= FORMED_NONZEROS:
            return super().entries()
        centre, total = np.array(self._kernel.shape) // 2, zeros(*self.shape).sparse()
        for tap in taps:
            places = [
                np.arange(n) + shift for n, shift in zip(self.source, centre - tap, strict=True)
            ]
            total = total + self._kernel[tuple(tap)] * self._picking(places).sparse()
        return total

    @property
    def is_nonnegative(self) -> bool:
        return not self.complex_out and bool((self._kernel >= 0).all())

    def bound(self) -> LinearMap | None:
        if self.complex_out or self.is_nonnegative:
            return self if self.is_nonnegative else None
        return convolution(self.source, np.abs(self._kernel), self._boundary, False)


class SeparableConvolution(Convolution):
    """That of a real image with an outer product, such as a Gaussian, by one axis at a time."""

    def __init__(self, shape: tuple[int, ...], kernel: Array, boundary: str) -> None:
        super().__init__(shape, kernel, boundary, False)
        pairs = zip(shape, _factors(kernel), strict=True)
        lines = [Convolution((n,), taps, boundary, False).entries() for n, taps in pairs]
        self._bands = [Band(line) for line in lines]
        self._adjoints = [Band(line.T) for line in lines]

    def forward(self, array: Array) -> Array:
        return self._bands[0].times(self._bands[1].times(array.T)).T

    def backward(self, array: Array) -> Array:
        return self._adjoints[0].times(self._adjoints[1].times(array.T)).T


def convolution(
    shape: tuple[int, ...], kernel: Array, boundary: str, complex_in: bool
) -> Convolution:
    """In the form that is fastest."""
    is_real_image = len(shape) == 2 and not complex_in and kernel.dtype.kind != "c"
    is_short = max(kernel.shape) <= _SEPARABLE_TAPS and max(shape) <= _SEPARABLE_SIDE
    if is_real_image and is_short and _is_outer_product(kernel):
        return SeparableConvolution(shape, kernel, boundary)
    return Convolution(shape, kernel, boundary, complex_in)


def _is_outer_product(kernel: Array) -> bool:
    return bool(kernel.any()) and np.allclose(np.outer(*_factors(kernel)), kernel, _PRODUCT, 0)


def _factors(kernel: Array) -> tuple[Array, Array]:
    """A column and a row whose outer product is the kernel, if any is."""
    row, column = np.unravel_index(np.argmax(np.abs(kernel)), kernel.shape)
    return kernel[:, column], kernel[row] / kernel[row, column]


def _sliding_sums(signal: Array, taps: Array) -> Array:
    """Entry i is Σₖ taps[k] · signal[i + k]. In blocks, that is one fast product of matrices."""
    count, width = len(signal) - len(taps) + 1, _BLOCK + len(taps) - 1
    padded = np.concatenate([signal, np.zeros(-count % _BLOCK, signal.dtype)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, width)[::_BLOCK]
    band = scipy.linalg.convolution_matrix(taps, _BLOCK)
    return (np.ascontiguousarray(windows) @ band).ravel()[:count]


class Wrapped(Operator):
    """A SciPy or PyLops operator, which takes arrays flattened row by row."""

    def __init__(
        self, op: Any, source: tuple[int, ...], complex_in: bool, complex_out: bool
    ) -> None:
        target = tuple(int(size) for size in getattr(op, "dimsd", None) or op.shape[:1])
        super().__init__(source, target, complex_in, complex_out)
        self._op, self.name = op, f"the operator {type(op).__name__.lstrip('_')}"
        is_real = np.dtype(op.dtype).kind != "c" and getattr(op, "clinear", True)
        self._is_real = is_real and not (complex_out and not complex_in)

    def forward(self, array: Array) -> Array:
        return self._run("matvec", array, self.target)

    def backward(self, array: Array) -> Array:
        return self._run("rmatvec", array, self.source)

    def _run(self, method: str, array: Array, shape: tuple[int, ...]) -> Array:
        vector = array.flatten()  # a copy, since an operator may work in place
        if self._is_real and vector.dtype.kind == "c":
            return self._run(method, array.real, shape) + 1j * self._run(method, array.imag, shape)
        if np.dtype(self._op.dtype).kind == "c" and getattr(self._op, "clinear", True):
            vector = vector.astype(complex, copy=False)
        role = "adjoint (rmatvec)" if method == "rmatvec" else "product (matvec)"
        try:
            result = np.asarray(getattr(self._op, method)(vector))
            result = result.astype(complex if result.dtype.kind == "c" else float).reshape(shape)
        except (NotImplementedError, AttributeError, TypeError) as error:
            raise ModelError(
                f"The {role} of {self.name} is missing or failed: {error!r}."
            ) from error
        except ValueError as error:
            raise ModelError(
                f"The {role} of {self.name} failed, or has the wrong shape: {error}"
            ) from error
        if not np.isfinite(result).all() and np.isfinite(vector).all():
            raise ModelError(f"The {role} of {self.name} gave NaN or infinity.")
        return result

    @cached_property
    def _matrix(self) -> LinearMap | None:
        """Its entries, if it only wraps a real matrix, as a probe confirms."""
        matrix = getattr(self._op, "A", None)
        if self.complex_out or not (isinstance(matrix, np.ndarray) or sp.issparse(matrix)):
            return None
        if matrix is None or matrix.shape != self.shape:
            return None
        rows, columns = (
            np.arange(math.prod(s)).reshape(s).ravel("F") for s in (self.target, self.source)
        )
        found = as_map(matrix.astype(float)).rows(rows).columns(columns)
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        return (
            found if np.allclose(found @ probe, self.apply(probe), rtol=EPS**0.5, atol=0) else None
        )

    @property
    def is_nonnegative(self) -> bool:
        return self._matrix is not None and self._matrix.is_nonnegative

    def bound(self) -> LinearMap | None:
        return super().bound() if self._matrix is None else abs(self._matrix)
