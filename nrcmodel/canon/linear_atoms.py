"""The matrix of each linear CVXPY atom, acting on column-major entries."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.atoms import OperatorAtom, describe, kind
from nrcmodel.canon.constants import flat, value_of
from nrcmodel.linalg.arrays import Array, as_array, require_memory
from nrcmodel.linalg.blurs import as_convolution
from nrcmodel.linalg.maps import Dense, Diagonal, LinearMap, Sparse, as_map, identity, selection
from nrcmodel.linalg.matrix_free import OperatorSum
from nrcmodel.linalg.products import repeated

_SPARSE_COST = 1.5  # an entry with its index, in dense entries

TOO_DENSE = (
    "Use sparse matrices, or give an intermediate product a variable of its own "
    "and an equality constraint."
)

_REARRANGING = {
    *("index", "special_index", "reshape", "transpose", "promote", "broadcast_to"),
    *("hstack", "vstack", "concatenate", "diag_vec", "diag_mat", "upper_tri"),
}


def argument_maps(atom: cp.Expression) -> list[tuple[cp.Expression, LinearMap]]:
    """Pairs (argument, block) such that vec(atom) = Σ block · vec(argument)."""
    name = kind(atom)
    if isinstance(atom, OperatorAtom):
        return [(atom.args[0], OperatorSum.of(atom.operator))]
    if name == "reshape" and (atom.order == "F" or max(atom.ndim, atom.args[0].ndim) < 2):
        return [(atom.args[0], identity(atom.size))]
    if name in _REARRANGING:
        return _rearrangement(atom)
    if name in ("addexpression", "power") or name.endswith("_wrap"):
        return [(arg, _broadcast(arg, atom, np.ones(atom.size))) for arg in atom.args]
    (position,) = (i for i, arg in enumerate(atom.args) if not arg.is_constant())
    return [(atom.args[position], _ONE_ARGUMENT.get(name, _probe)(atom, position))]


def positions(node: cp.Expression) -> Array:
    return np.arange(node.size).reshape(node.shape, order="F")


def reduced_into(atom: cp.Expression) -> Array:
    """For each entry of the argument of an atom with an axis, the result that it enters."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    if axis is None:
        return np.zeros(atom.args[0].size, dtype=int)
    kept = np.ones(len(shape), dtype=bool)
    kept[np.atleast_1d(axis)] = False
    results = np.arange(atom.size).reshape(np.where(kept, shape, 1), order="F")
    return flat(results, shape)


def _broadcast(arg: cp.Expression, atom: cp.Expression, factors: Array) -> LinearMap:
    if arg.size == atom.size:
        return Diagonal(factors)
    return selection(flat(positions(arg), atom.shape), arg.size, factors)


def _rearrangement(atom: cp.Expression) -> list[tuple[cp.Expression, LinearMap]]:
    # The atom moves entries about, so applying it to their numbers shows where each goes.
    starts = np.cumsum([1] + [arg.size for arg in atom.args])
    numbered = [positions(arg) + float(starts[i]) for i, arg in enumerate(atom.args)]
    sources = flat(atom.numeric(numbered)).astype(int)
    maps = []
    for arg, start in zip(atom.args, starts, strict=False):
        own = (sources >= start) & (sources < start + arg.size)
        columns = sources[own] - start
        if arg.size == atom.size and np.array_equal(columns, np.arange(arg.size)):
            maps.append((arg, identity(arg.size)))
            continue
        index = np.int32 if max(arg.size, atom.size) < 2**31 else np.int64
        pointers = np.concatenate([[0], np.cumsum(own)]).astype(index)
        entries = (np.ones(len(columns)), columns.astype(index), pointers)
        maps.append((arg, Sparse(sp.csr_array(entries, shape=(atom.size, arg.size)))))
    return maps


def _negation(atom: cp.Expression, position: int) -> LinearMap:
    return Diagonal(np.full(atom.size, -1.0))


def _elementwise_product(atom: cp.Expression, position: int) -> LinearMap:
    factors = flat(value_of(atom.args[1 - position]), atom.shape)
    return _broadcast(atom.args[position], atom, factors)


def _quotient(atom: cp.Expression, position: int) -> LinearMap:
    return _broadcast(atom.args[0], atom, flat(value_of(1 / atom.args[1]), atom.shape))


def _matrix_product(atom: cp.Expression, position: int) -> LinearMap:
    arg, other = atom.args[position], atom.args[1 - position]
    if arg.ndim == 0 or other.ndim == 0:
        return _elementwise_product(atom, position)
    if arg.ndim > 2 or other.ndim > 2:
        return _batched_product(atom, position)
    value = value_of(other)
    factor = value.reshape(1, -1) if value.ndim == 1 else value if position else value.T
    copies = arg.size // factor.shape[1]
    if copies == 1:
        return (sp.issparse(factor) and as_convolution(factor)) or as_map(factor)
    return repeated(as_map(factor), copies, is_left=bool(position))


def _batched_product(atom: cp.Expression, position: int) -> LinearMap:
    value = as_array(value_of(atom.args[1 - position]))
    left, right = (positions(arg) if i == position else value for i, arg in enumerate(atom.args))
    left, right = np.atleast_2d(left), right if right.ndim > 1 else right[:, None]
    require_memory(2 * _SPARSE_COST * atom.size * left.shape[-1], describe(atom), TOO_DENSE)
    # The last three axes are the result's row, the summed index and the result's column.
    pair = np.broadcast_arrays(left[..., None], right[..., None, :, :])
    shape = (*pair[0].shape[:-2], 1, pair[0].shape[-1])
    rows = np.arange(atom.size).reshape(shape, order="F")
    return _scatter(atom, position, rows, pair[position], pair[1 - position])


def _kronecker(atom: cp.Expression, position: int) -> LinearMap:
    arg, value = atom.args[position], as_array(value_of(atom.args[1 - position]))

    def product(entries: Array, factors: Array) -> Array:
        return flat(np.kron(factors, entries) if position else np.kron(entries, factors))

    columns = product(positions(arg), np.ones(value.shape, dtype=int))
    return selection(columns, arg.size, product(np.ones(arg.shape), value)).compact()


def _scatter(atom: cp.Expression, position: int, *triplets: Array) -> LinearMap:
    """The matrix with these rows, columns and entries, which are broadcast together."""
    rows, columns, entries = (part.ravel() for part in np.broadcast_arrays(*triplets))
    shape = (atom.size, atom.args[position].size)
    return as_map(sp.coo_array((entries, (rows, columns)), shape=shape))


def _sum(atom: cp.Expression, position: int) -> LinearMap:
    if atom.size == 1:
        return Dense(np.ones((1, atom.args[0].size)))
    return selection(reduced_into(atom), atom.size).T.compact()


def _trace(atom: cp.Expression, position: int) -> LinearMap:
    if atom.args[0].ndim != 2:
        return _probe(atom, position)
    return as_map(flat(np.eye(atom.args[0].shape[0]))[None, :])


def _convolution(atom: cp.Expression, position: int) -> LinearMap:
    taps, size = flat(value_of(atom.args[1 - position])), atom.args[position].size
    require_memory(_SPARSE_COST * len(taps) * size, describe(atom), TOO_DENSE)
    bands = sp.diags_array(list(taps), offsets=-np.arange(len(taps)), shape=(atom.size, size))
    return as_map(bands)


def _cumulative_sum(atom: cp.Expression, position: int) -> LinearMap:
    results, sources = positions(atom), positions(atom.args[0])
    if atom.axis is None:  # NumPy and CVXPY then run along the rows
        results, sources = results.ravel(), sources.ravel()
    results, sources = (np.moveaxis(part, atom.axis or 0, -1) for part in (results, sources))
    run = results.shape[-1]
    advice = "Model the running sum as a variable s, with cp.diff(s) in place of its terms."
    require_memory(float(run) * atom.size, describe(atom), advice)
    i, j = np.tril_indices(run)
    return _scatter(atom, position, results[..., i], sources[..., j], np.ones(1))


def _probe(atom: cp.Expression, position: int) -> LinearMap:
    """Any linear atom, column by column."""
    arg = atom.args[position]
    values = [None if i == position else as_array(value_of(a)) for i, a in enumerate(atom.args)]
    rows, entries = [], []
    for column in range(arg.size):
        unit = np.zeros(arg.size)
        unit[column] = 1
        values[position] = unit.reshape(arg.shape, order="F")
        image = flat(atom.numeric(values))
        rows.append(np.flatnonzero(image))
        entries.append(image[rows[-1]])
    pointers = np.cumsum([0] + [len(found) for found in rows])
    data = (np.concatenate(entries), np.concatenate(rows), pointers)
    return as_map(sp.csc_array(data, shape=(atom.size, arg.size)))


_ONE_ARGUMENT: dict[str, Callable[[cp.Expression, int], LinearMap]] = {
    "negexpression": _negation,
    "multiply": _elementwise_product,
    "divexpression": _quotient,
    "mulexpression": _matrix_product,
    "kron": _kronecker,
    "sum": _sum,
    "trace": _trace,
    "conv": _convolution,
    "convolve": _convolution,
    "cumsum": _cumulative_sum,
}
