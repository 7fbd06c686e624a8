"""CVXPY's continuous atoms and cones, as recipes for the generator in verdict_models.py.

A recipe takes a source `d` of affine arguments, which all come in the unit `d.scale`.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize

Recipe = Callable[[Any], Any]


@dataclass(frozen=True)
class Atom:
    name: str  # its first word is the name in CVXPY
    degree: float | None  # of homogeneity; None keeps the arguments in the unit 1
    make: Recipe


def _perspective(d: Any) -> cp.Expression:
    return cp.perspective(cp.sum_squares(d.extra(2) - 0.3), d.extra((), nonneg=True))


def _support(d: Any) -> cp.Expression:
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y) <= 1, y >= -0.5])(d.vec())


def _partial(d: Any) -> cp.Expression:
    y = cp.Variable(3)
    inner = cp.Problem(cp.Minimize(cp.norm1(d.extra(3) - y) + cp.sum_squares(y)))
    return partial_optimize(inner, opt_vars=[y], solver=cp.CLARABEL)


def _form(d: Any, rank: int) -> np.ndarray:
    root = d.data(rank, 3)
    return root.T @ root


# Odd powers take a modulus: below zero CVXPY's value and its conic form disagree.
CURVED = [
    Atom("abs", 1, lambda d: cp.abs(d.vec())),
    Atom("abs complex", 1, lambda d: cp.abs(d.complex())),
    Atom("cummax", 1, lambda d: cp.cummax(d.mat(), axis=d.axis())),
    Atom("cvar", 1, lambda d: cp.cvar(d.vec(4), 0.6)),
    Atom("dotsort", 1, lambda d: cp.dotsort(d.vec(), d.data(2))),
    Atom("entr", None, lambda d: cp.entr(d.pos())),
    Atom("exp", None, lambda d: cp.exp(d.vec())),
    Atom("geo_mean", 1, lambda d: cp.geo_mean(d.pos())),
    Atom("geo_mean weighted", 1, lambda d: cp.geo_mean(d.pos(), [1, 2, 4])),
    Atom("harmonic_mean", 1, lambda d: cp.harmonic_mean(d.pos())),
    Atom("huber", 2, lambda d: cp.huber(d.vec(), d.number(0.2, 2, d.scale))),
    Atom("inv_pos", -1, lambda d: cp.inv_pos(d.pos())),
    Atom("inv_prod", -2, lambda d: cp.inv_prod(d.pos(2))),
    Atom("kl_div", 1, lambda d: cp.kl_div(d.pos(), d.pos())),
    Atom("kl_div counts", 1, lambda d: cp.kl_div(d.scale * np.arange(1.0, 4), d.pos())),
    Atom("lambda_max", 1, lambda d: cp.lambda_max(d.sym())),
    Atom("lambda_max complex", 1, lambda d: cp.lambda_max(d.herm())),
    Atom("lambda_min", 1, lambda d: cp.lambda_min(d.sym())),
    Atom("lambda_sum_largest", 1, lambda d: cp.lambda_sum_largest(d.sym(3), 2)),
    Atom("lambda_sum_smallest", 1, lambda d: cp.lambda_sum_smallest(d.sym(3), 2)),
    Atom("log", 0, lambda d: cp.log(d.pos()) - np.log(d.scale)),
    Atom("log1p", None, lambda d: cp.log1p(d.pos())),
    Atom("log_det", 0, lambda d: cp.log_det(d.pd()) - 2 * np.log(d.scale)),
    Atom("log_normcdf", None, lambda d: cp.log_normcdf(d.vec())),
    Atom("log_sum_exp", None, lambda d: cp.log_sum_exp(d.vec())),
    Atom("log_sum_exp axis", None, lambda d: cp.log_sum_exp(d.mat(), axis=d.axis())),
    Atom("loggamma", None, lambda d: cp.loggamma(d.pos())),
    Atom("logistic", None, lambda d: cp.logistic(d.vec())),
    Atom("matrix_frac", 1, lambda d: cp.matrix_frac(d.vec(2), d.pd())),
    Atom("max", 1, lambda d: cp.max(d.vec())),
    Atom("max axis", 1, lambda d: cp.max(d.mat(), axis=d.axis(), keepdims=True)),
    Atom("maximum", 1, lambda d: cp.maximum(d.vec(), d.vec(), 0)),
    Atom("min", 1, lambda d: cp.min(d.mat(), axis=d.axis())),
    Atom("minimum", 1, lambda d: cp.minimum(d.vec(), d.vec())),
    Atom("mixed_norm", 1, lambda d: cp.mixed_norm(d.mat(), 2, 1)),
    Atom("neg", 1, lambda d: cp.neg(d.vec())),
    Atom("norm", 1, lambda d: cp.norm(d.vec())),
    Atom("norm axis", 1, lambda d: cp.norm(d.mat(), 2, axis=d.axis())),
    Atom("norm complex", 1, lambda d: cp.norm(d.complex())),
    Atom("norm fro", 1, lambda d: cp.norm(d.mat(), "fro")),
    Atom("norm of a matrix", 1, lambda d: cp.norm(d.mat(), d.pick([1, "inf"]))),
    Atom("norm1", 1, lambda d: cp.norm1(d.vec())),
    Atom("normNuc", 1, lambda d: cp.normNuc(d.mat())),
    Atom("norm_inf", 1, lambda d: cp.norm_inf(d.vec())),
    Atom("partial_optimize", None, _partial),
    Atom("perspective", None, _perspective),
    Atom("pnorm", 1, lambda d: cp.pnorm(d.vec(), d.pick([1.5, 3, 4.0]))),
    Atom("pnorm concave", 1, lambda d: cp.pnorm(d.pos(), d.pick([0.5, -1, -2]))),
    Atom("pos", 1, lambda d: cp.pos(d.vec())),
    Atom("power 0", 0, lambda d: d.vec() ** 0),
    Atom("power 1", 1, lambda d: d.vec() ** 1),
    Atom("power 1.5", 1.5, lambda d: cp.abs(d.vec()) ** 1.5),
    Atom("power 2", 2, lambda d: d.vec() ** d.pick([2, 2.0])),
    Atom("power 3", None, lambda d: cp.pos(d.vec()) ** 3),
    Atom("power 4", None, lambda d: d.vec() ** d.pick([4, 4.0])),
    Atom("power 0.3", 0.3, lambda d: d.pos() ** 0.3),
    Atom("power -2", -2, lambda d: d.pos() ** -2),
    Atom("ptp", 1, lambda d: cp.ptp(d.vec())),
    Atom("quad_form", 2, lambda d: cp.quad_form(d.vec(), _form(d, 4))),
    Atom("quad_form singular", 2, lambda d: cp.quad_form(d.vec(), cp.psd_wrap(_form(d, 2)))),
    Atom("quad_form concave", 2, lambda d: cp.quad_form(d.vec(), -_form(d, 4))),
    Atom("quad_over_lin", 1, lambda d: cp.quad_over_lin(d.vec(), d.pos(1)[0])),
    Atom("quantum_cond_entr", None, lambda d: cp.quantum_cond_entr(d.pd(), [1, 2], 0)),
    Atom("quantum_rel_entr", None, lambda d: cp.quantum_rel_entr(d.pd(), np.diag([1.0, 2.0]))),
    Atom("rel_entr", 1, lambda d: cp.rel_entr(d.pos(), d.pos())),
    Atom("scalene", 1, lambda d: cp.scalene(d.vec(), 0.3, 2)),
    Atom("sigma_max", 1, lambda d: cp.sigma_max(d.mat())),
    Atom("sqrt", 0.5, lambda d: cp.sqrt(d.pos())),
    Atom("square", 2, lambda d: cp.square(d.vec())),
    Atom("square of a hinge", 2, lambda d: cp.square(cp.pos(d.vec()))),
    Atom("std", 1, lambda d: cp.std(d.vec())),
    Atom("sum_largest", 1, lambda d: cp.sum_largest(d.vec(4), 2)),
    Atom("sum_smallest", 1, lambda d: cp.sum_smallest(d.vec(4), 2)),
    Atom("sum_squares", 2, lambda d: cp.sum_squares(d.mat())),
    Atom("sum_squares complex", 2, lambda d: cp.sum_squares(d.complex())),
    Atom("suppfunc", None, _support),
    Atom("tr_inv", -1, lambda d: cp.tr_inv(d.pd())),
    Atom("tv", 1, lambda d: cp.tv(d.vec(4))),
    Atom("tv image", 1, lambda d: cp.tv(d.mat())),
    Atom("var", 2, lambda d: cp.var(d.vec())),
    Atom("von_neumann_entr", None, lambda d: cp.von_neumann_entr(d.pd())),
    Atom("xexp", None, lambda d: cp.xexp(cp.pos(d.vec() / 2))),
]
if "approx" in inspect.signature(cp.power).parameters:
    CURVED += [
        Atom("geo_mean exact", 1, lambda d: cp.geo_mean(d.pos(), [1, 2, 4], approx=False)),
        Atom("pnorm exact", 1, lambda d: cp.pnorm(d.vec(), 2.7, approx=False)),
        Atom("power 4 exact", None, lambda d: cp.power(d.vec(), 4.0, approx=False)),
        Atom("power 0.3 exact", 0.3, lambda d: cp.power(d.pos(), 0.3, approx=False)),
    ]

_AFFINE: dict[str, Recipe] = {
    "bmat": lambda d: cp.bmat([[d.mat(2, 1), d.mat(2, 2)], [d.mat(1, 1), d.mat(1, 2)]]),
    "broadcast_to": lambda d: cp.broadcast_to(d.vec(), (2, 3)),
    "concatenate": lambda d: cp.concatenate([d.mat(), d.mat()], axis=d.axis()),
    "conj": lambda d: cp.imag(cp.conj(d.complex())),
    "conv": lambda d: cp.conv(d.data(2), d.vec()),
    "convolve": lambda d: cp.convolve(d.data(2), d.vec()),
    "cumsum": lambda d: cp.cumsum(d.mat(), axis=d.axis()),
    "deep_flatten": lambda d: cp.deep_flatten([d.mat(), [d.vec()]]),
    "diag of a matrix": lambda d: cp.diag(d.mat(3, 3), d.pick([0, 1, -1])),
    "diag of a vector": lambda d: cp.diag(d.vec(2)),
    "diff": lambda d: cp.diff(d.vec(4), d.pick([1, 2])),
    "einsum": lambda d: cp.einsum("ij,kj->ik", d.mat(), d.data(2, 3)),
    "Expression index": lambda d: d.mat()[::-1, 1:],
    "Expression fancy index": lambda d: d.mat()[[0, 1, 1], [2, 0, 0]],
    "Expression mask": lambda d: d.vec()[np.array([True, False, True])],
    "Expression quotient": lambda d: d.vec() / np.array([0.5, -2, 3]),
    "hermitian_wrap": lambda d: cp.imag(cp.hermitian_wrap(d.herm())),
    "hstack": lambda d: cp.hstack([d.vec(), d.vec(2)]),
    "imag": lambda d: cp.imag((1 + 2j) * d.complex()),
    "kron": lambda d: cp.kron(d.data(2, 1), d.mat(2, 2)),
    "kron on the right": lambda d: cp.kron(d.mat(2, 2), d.data(1, 2)),
    "matmul": lambda d: cp.matmul(d.mat(), d.data(3, 2)),
    "mean": lambda d: cp.mean(d.mat(), axis=d.axis()),
    "moveaxis": lambda d: cp.moveaxis(d.cube(), [0], [2])[0],
    "multiply": lambda d: cp.multiply(d.data(2, 3), d.mat()),
    "outer": lambda d: cp.outer(d.vec(), d.data(2)),
    "partial_trace": lambda d: cp.partial_trace(d.mat(4, 4), (2, 2), d.axis()),
    "partial_transpose": lambda d: cp.partial_transpose(d.mat(4, 4), (2, 2), d.axis())[1],
    "permute_dims": lambda d: cp.permute_dims(d.cube(), [2, 0, 1])[1],
    "promote": lambda d: cp.promote(d.vec(1)[0], (2,)),
    "real": lambda d: cp.real((1 + 2j) * d.complex()),
    "reshape": lambda d: cp.reshape(d.mat(), (3, 2), order=d.pick(["C", "F"])),
    "scalar_product": lambda d: cp.scalar_product(d.data(3), d.vec()),
    "skew_symmetric_wrap": lambda d: cp.skew_symmetric_wrap((m := d.mat(2, 2)) - m.T),
    "squeeze": lambda d: cp.squeeze(d.mat(3, 1)),
    "stack": lambda d: cp.stack([d.vec(), d.vec()], axis=d.axis()),
    "sum": lambda d: cp.sum(d.mat(), axis=d.axis()),
    "sum in three dimensions": lambda d: cp.sum(d.cube(), axis=1),
    "swapaxes": lambda d: cp.swapaxes(d.cube(), 0, 2)[0],
    "symmetric_wrap": lambda d: cp.symmetric_wrap(d.sym()),
    "trace": lambda d: cp.trace(d.data(3, 2) @ d.mat()),
    "transpose": lambda d: cp.transpose(d.mat()),
    "upper_tri": lambda d: cp.vec(cp.upper_tri(d.mat(3, 3)), order="F"),
    "vdot": lambda d: cp.vdot(d.data(2, 3), d.mat()),
    "vec": lambda d: cp.vec(d.mat(), order=d.pick(["C", "F"])),
    "vec_to_upper_tri": lambda d: cp.vec_to_upper_tri(d.vec()),
    "vstack": lambda d: cp.vstack([d.vec(), d.mat()]),
}
# Curved atoms count twice: they are where solvers go wrong.
ATOMS = 2 * CURVED + [Atom(name, 1, make) for name, make in _AFFINE.items()]


@functools.cache
def installed(name: str) -> bool:
    """Whether this CVXPY has the atom or cone, and can give it to Clarabel."""
    if not hasattr(cp, name.split()[0]):
        return False
    if name == "OpRelEntrConeQuad":  # some releases have it, but no solver that takes it
        X = cp.Variable((2, 2), symmetric=True)
        try:
            cone = cp.OpRelEntrConeQuad(X, X, X, 1, 1)
            cp.Problem(cp.Minimize(0), [cone]).get_problem_data(cp.CLARABEL)
        except cp.SolverError:
            return False
    return True


def _soc_axis(d: Any) -> cp.Constraint:
    axis = d.axis()
    return cp.SOC(d.near(np.ones(3 - axis)), d.near(np.full((2, 3), 0.4)), axis=axis)


def _power_cone(d: Any) -> cp.Constraint:
    return cp.PowCone3D(d.near(1.0), d.near(2.0), d.near(0.8), d.number(0.2, 0.8))


def _power_cones(d: Any) -> cp.Constraint:
    return cp.PowCone3D(d.near([1, 2]), d.near([2, 1]), d.near([1, -1]), np.array([0.3, 0.6]))


def _power_nd(d: Any) -> cp.Constraint:
    return cp.PowConeND(d.near([1, 2, 1]), d.near(1.0), np.array([0.2, 0.3, 0.5]))


def _power_nd_axis(d: Any) -> cp.Constraint:
    alpha, axis = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]]), d.axis()
    alpha = alpha.T if axis else alpha
    return cp.PowConeND(d.near(np.ones(alpha.shape)), d.near([0.7, -0.7]), alpha, axis=axis)


def _operator_entropy(d: Any) -> cp.Constraint:
    bound = cp.symmetric_wrap(d.sym() + 6 * d.scale * np.eye(2))
    return cp.OpRelEntrConeQuad(d.pd(), d.pd(), bound, 2, 2)


# Each holds strictly at the generator's anchor, where `d.near(value)` equals `value`.
CONES: dict[str, Recipe] = {
    "Expression <=": lambda d: d.near([0, 0, 0]) <= d.number(0.1, 1, d.scale),
    "Expression >=": lambda d: d.near(np.ones((2, 2))) >= d.number(0.1, 0.9, d.scale),
    "Expression >>": lambda d: d.pd(3) >> 0,
    "Expression <<": lambda d: d.number(0.1, 0.4, d.scale) * np.eye(2) << d.pd(),
    "Expression >> complex": lambda d: d.herm() >> 0,
    "NonNeg": lambda d: cp.NonNeg(d.near([0.2, 0.5])),
    "NonPos": lambda d: cp.NonPos(d.near([-0.2, -0.5])),
    "PSD": lambda d: cp.PSD(d.pd()),
    "SOC": lambda d: cp.SOC(d.near(1.0), d.near([0.5, -0.5, 0.2])),
    "SOC axis": _soc_axis,
    "ExpCone": lambda d: cp.ExpCone(d.near(0.0), d.near(1.0), d.near(1.3)),
    "ExpCone vector": lambda d: cp.ExpCone(d.near([0, -1]), d.near([1, 1]), d.near([1.3, 0.6])),
    "PowCone3D": _power_cone,
    "PowCone3D vector": _power_cones,
    "PowConeND": _power_nd,
    "PowConeND axis": _power_nd_axis,
    "RelEntrConeQuad": lambda d: cp.RelEntrConeQuad(
        d.near([1, 1]), d.near([1, 2]), d.near([0.3, -0.4]), 3, 3
    ),
    "OpRelEntrConeQuad": _operator_entropy,
}
