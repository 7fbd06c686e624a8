"""Small seeded models for verdicts.py, each as written and as a well-scaled twin.

Both are built from the same random numbers. As written, variables, constraints and cost carry
units; in the twin every unit is 1. Constraints are laid around an *anchor*, a point that meets
them all, unless the model is meant to be infeasible.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.ndimage
from scipy.sparse.linalg import aslinearoperator
from verdict_atoms import ATOMS, CONES, Atom, installed

import nrcmodel as nrc

DECADES = 6  # units run from 10**-DECADES to 10**DECADES
SIGNS = ["nonneg", "nonpos", "pos", "neg"]
ENTRYWISE = ["plain", "plain", "plain", "bounds", "half bounds", "complex", *SIGNS]
SQUARE = ["symmetric", "diag", "PSD", "NSD", "hermitian", "complex symmetric"]
STRUCTURED = [*SQUARE, "imag", "sparsity"]
OPERATORS = ["convolve", "convolve", "fft", "apply"]
# A design spends all the curvature that it finds, so beside one the oracle allows only these.
FLAT = [atom for atom in ATOMS if atom.name in {"abs", "max", "norm1", "norm_inf", "pos", "min"}]
# Defined for all arguments, although CVXPY's `domain` may say otherwise.
EVERYWHERE = {"power 0", "power 1", "power 2", "power 4", "partial_optimize", "perspective"}


@dataclass
class Unknown:
    variable: cp.Variable
    unit: float
    anchor: np.ndarray  # in the twin's units


@dataclass
class Model:
    words: list[str] = field(default_factory=list)
    unknowns: list[Unknown] = field(default_factory=list)
    constraints: list[cp.Constraint] = field(default_factory=list)
    constraint_units: list[float] = field(default_factory=list)
    cost: Any = 0  # to be minimised; in the twin, without the envelope
    cost_unit: float = 1.0
    sign: int = 1  # -1 for Maximize(-cost)
    engine: str = "auto"
    statuses: list[str] = field(default_factory=list)  # what each solve is built to give
    parameters: list[tuple[cp.Parameter, list[Any]]] = field(default_factory=list)
    regulariser: str = ""  # the name of the penalty
    adaptive: Any = None  # as written: the penalty, if it is adaptive
    # Only in the twin: the cost and the added constraints of the single convex program,
    # and the function of the variables and a copy of them whose minimum is the envelope.
    program: Any = None
    program_constraints: list[cp.Constraint] = field(default_factory=list)
    envelope: Any = None
    domain: list[cp.Constraint] = field(default_factory=list)  # of the atoms, in the twin

    def set_stage(self, stage: int) -> None:
        for parameter, values in self.parameters:
            parameter.value = values[stage]

    def objective(self) -> cp.Minimize | cp.Maximize:
        return cp.Minimize(self.cost) if self.sign > 0 else cp.Maximize(-self.cost)


def generate(seed: int, adapted: np.ndarray | None = None) -> tuple[Model, Model, Model]:
    """The twin, the model as written, and that model as CVXPY can take it.

    The last has the single convex program in place of a penalty, in the written units. The first
    and the last give an adaptive penalty the weights ``adapted``.
    """
    levels: list[np.ndarray] = []
    return (
        _Builder(seed, levels, adapted, scaled=False, plain=True).build(),
        _Builder(seed, levels.copy(), adapted, scaled=True, plain=False).build(),
        _Builder(seed, levels.copy(), adapted, scaled=True, plain=True).build(),
    )


def _times(factor: float, expression: Any) -> Any:
    """Leave out a factor of 1, since a solver may read the bare expression differently."""
    return expression if factor == 1 else factor * expression


def _flat(expression: cp.Expression) -> cp.Expression:
    return expression if expression.ndim == 1 else cp.vec(expression, order="F")


class _Builder:
    """Draws one model. No draw may depend on `scaled` or `plain`."""

    def __init__(
        self,
        seed: int,
        levels: list[np.ndarray],
        adapted: np.ndarray | None,
        scaled: bool,
        plain: bool,
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self.levels, self.scaled, self.plain = levels, scaled, plain
        self.adapted = adapted
        self.model = Model()
        self.has_units = self.chance(0.65)
        self.stages = 2 if self.chance(0.3) else 1
        self.scale = 1.0  # the unit of the arguments that recipes draw
        self.terms: list[Any] = []

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, options: Sequence[Any]) -> Any:
        return options[self.rng.integers(len(options))]

    def axis(self) -> int:
        return self.pick([0, 1])

    def data(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape)

    def any_unit(self) -> float:
        exponent = int(self.rng.integers(-DECADES, DECADES + 1))
        return 10.0**exponent if self.scaled and self.has_units else 1.0

    def changing(self, values: list[Any], **attributes: bool) -> Any:
        """The first value, or a Parameter that takes one value at each solve."""
        if self.stages == 1 or self.chance(0.3):
            return values[0]
        return self.parameter(values, **attributes)

    def parameter(self, values: list[Any], **attributes: bool) -> cp.Parameter:
        parameter = cp.Parameter(np.shape(values[0]), value=values[0], **attributes)
        self.model.parameters.append((parameter, values))
        return parameter

    def number(self, low: float, high: float, unit: float = 1.0) -> Any:
        return self.changing((unit * self.rng.uniform(low, high, 2)).tolist(), nonneg=True)

    def require(self, constraint: cp.Constraint, unit: float) -> None:
        self.model.constraints.append(constraint)
        self.model.constraint_units.append(unit)

    # Variables

    def declare(self, anchor: np.ndarray, unit: float, **attributes: Any) -> cp.Variable:
        variable = cp.Variable(anchor.shape, name=f"x{len(self.model.unknowns)}", **attributes)
        if not self.scaled:
            variable.value = anchor
        self.model.unknowns.append(Unknown(variable, unit, anchor))
        return variable

    def variable(self, kind: str, shape: tuple[int, ...], unit: float) -> cp.Variable:
        anchor, other = 0.7 * self.data(*shape), 0.7 * self.data(*shape)
        attributes: dict[str, Any] = dict.fromkeys(kind.split(), True)
        if kind == "plain":
            attributes = {}
        elif kind in SIGNS:
            anchor = (0.2 + abs(anchor)) * (1 if kind in ("nonneg", "pos") else -1)
        elif kind.endswith("bounds"):
            lower, upper = anchor - 0.1 - abs(other), anchor + self.rng.uniform(0.1, 1, shape)
            if kind == "half bounds":
                upper.flat[::2] = np.inf
            attributes = {"bounds": [unit * lower, unit * upper]}
        elif kind == "complex":
            anchor = anchor + 1j * other
        elif kind == "imag":
            anchor = 1j * anchor
        elif kind == "symmetric":
            anchor = (anchor + anchor.T) / 2
        elif kind == "complex symmetric":
            anchor = (anchor + anchor.T + 1j * (other + other.T)) / 2
        elif kind == "hermitian":
            anchor = (anchor + anchor.T + 1j * (other - other.T)) / 2
        elif kind == "diag":
            anchor = np.diag(np.diag(anchor))
        elif kind in ("PSD", "NSD"):
            anchor = (anchor @ anchor.T / 2 + 0.3 * np.eye(shape[0])) * (1 if kind == "PSD" else -1)
        elif kind == "sparsity":
            mask = other > 0
            mask.flat[[0, -1]] = True
            anchor, attributes = anchor * mask, {"sparsity": np.nonzero(mask)}
        self.model.words.append(f"{kind}{list(shape)} in {unit:g}")
        variable = self.declare(anchor, unit, **attributes)
        if kind == "complex symmetric":  # CVXPY ignores this attribute on a complex variable
            self.model.program_constraints.append(variable == variable.T)
        return variable

    def extra(self, shape: Any, **attributes: bool) -> cp.Variable:
        """A bare variable, for the atoms that insist on one."""
        variable = self.declare(np.ones(shape), 1.0, **attributes)
        self.require(variable >= 0.5, 1.0)
        self.require(variable <= 2, 1.0)
        return variable

    def collect(self) -> None:
        """Put the real coordinates of all variables in one vector z, in the first one's unit."""
        parts, anchors = [], []
        self.unit = self.model.unknowns[0].unit
        for unknown in self.model.unknowns:
            flat = _times(self.unit / unknown.unit, _flat(unknown.variable))
            anchor = unknown.anchor.ravel(order="F")
            if flat.is_complex():
                parts += [cp.real(flat), cp.imag(flat)]
                anchors += [anchor.real, anchor.imag]
            else:
                parts.append(flat)
                anchors.append(anchor)
        self.z = parts[0] if len(parts) == 1 else cp.hstack(parts)
        self.anchor = np.concatenate(anchors)

    # Affine arguments, in the unit self.scale

    def near(self, value: Any, dense: bool = False) -> cp.Expression:
        """An affine expression that equals `value` at the anchor."""
        value = np.asarray(value, dtype=float)
        size, count, ratio = value.size, self.anchor.size, self.scale / self.unit
        if self.chance(0.4) and size <= count and not dense:
            start = int(self.rng.integers(count - size + 1))
            linear = _times(ratio, self.z if size == count else self.z[start : start + size])
            there = self.anchor[start : start + size]
        else:
            matrix = self.data(size, count) / np.sqrt(count)
            linear, there = (ratio * matrix) @ self.z, matrix @ self.anchor
        flat = linear + self.scale * (value.ravel(order="F") - there)
        return flat if value.ndim == 1 else cp.reshape(flat, value.shape, order="F")

    def vec(self, size: int = 3) -> cp.Expression:
        return self.near(0.7 * self.data(size))

    def pos(self, size: int = 3) -> cp.Expression:
        return self.near(self.rng.uniform(0.5, 2, size))

    def mat(self, rows: int = 2, columns: int = 3) -> cp.Expression:
        return self.near(0.7 * self.data(rows, columns))

    def cube(self) -> cp.Expression:
        return self.near(0.7 * self.data(2, 2, 2))

    def complex(self) -> cp.Expression:
        return self.vec(2) + 1j * self.vec(2)

    def sym(self, size: int = 2) -> cp.Expression:
        square = self.mat(size, size)
        return (square + square.T) / 2

    def pd(self, size: int = 2) -> cp.Expression:
        square = self.near(np.diag(self.rng.uniform(0.5, 1.5, size)))
        return cp.symmetric_wrap((square + square.T) / 2)

    def herm(self) -> cp.Expression:
        square = self.near(np.zeros((2, 2)))
        return self.pd() + 0.5j * (square - square.T)

    # Terms and constraints

    def atom(self, atoms: Sequence[Atom], role: str) -> tuple[cp.Expression, float]:
        """A random atom, and the unit of its value."""
        atom = self.pick(atoms)
        while not installed(atom.name):
            atom = self.pick(atoms)
        self.model.words.append(f"{role} {atom.name}")
        self.scale = 1.0 if atom.degree is None else self.pick([self.unit, self.unit, 1.0])
        term = atom.make(self)
        if not self.scaled and atom.name.removesuffix(" exact") not in EVERYWHERE:
            self.model.domain += [each for each in term.domain if each.is_dcp()]
        return term, self.scale ** (atom.degree or 0)

    def add_cost(self, term: cp.Expression, unit: float) -> None:
        self.terms.append(self.number(0.3, 1.5, self.model.cost_unit / unit) * term)

    def atom_cost(self, atoms: Sequence[Atom]) -> None:
        term, unit = self.atom(atoms, "cost")
        if term.is_affine():
            # Unequal targets, so that entries in the wrong order change the cost.
            term = term - unit * self.data(*term.shape)
            term, unit = (cp.abs(term), unit) if self.chance(0.5) else (cp.square(term), unit**2)
        term = cp.sum(term) if term.shape else term
        self.add_cost(term if term.is_convex() else -term, unit)

    def atom_constraint(self) -> None:
        term, unit = self.atom(ATOMS, "bound")
        if not self.scaled:
            self.levels.append(np.reshape(term.value, term.shape))
        level = self.levels.pop(0) if self.scaled else self.levels[-1]
        written = self.pick([unit, unit, self.any_unit()])
        convex, slack = term.is_convex(), self.number(0.1, 0.6, written)
        term, level = _times(written / unit, term), written * level
        self.require(term <= level + slack if convex else term >= level - slack, written)

    def cone_constraint(self) -> None:
        name = self.pick(list(CONES))
        self.scale = self.pick([self.unit, self.any_unit()])
        if installed(name):
            self.model.words.append(name.removeprefix("Expression "))
            self.require(CONES[name](self), self.scale)

    def equality(self, designed: bool) -> None:
        self.scale = self.pick([self.unit, self.any_unit()])
        # A design treats fixed entries specially, so beside one the row is dense.
        row = self.near([0.0], dense=designed)
        kind = self.pick(["==", "Zero", "== twice", "== dependent rows", "== as two bounds"])
        self.model.words.append(kind)
        if kind == "Zero":
            self.require(cp.Zero(row), self.scale)
        elif kind == "== dependent rows":
            self.require(cp.hstack([row, -0.3 * row, 0 * row]) == 0, self.scale)
        elif kind == "== as two bounds":
            self.require(row <= 0, self.scale)
            self.require(row >= 0, self.scale)
        else:
            self.require(row == 0, self.scale)
            if kind == "== twice":
                self.require(3 * row == 0, self.scale)

    def redundancy(self) -> None:
        kind = self.pick(["repeated rows", "far bound", "cancelling row", "centred sum"])
        self.model.words.append(kind)
        z, count = self.z, self.anchor.size
        self.scale = self.unit
        if kind == "repeated rows":
            rows = self.near([0.2, 0.4])
            self.require(rows >= 0, self.unit)
            self.require(2 * rows >= 0, self.unit)
        elif kind == "far bound":
            self.require(z <= 1e3 * self.unit, self.unit)
        elif kind == "cancelling row":
            self.require(0.1 * z[0] + 0.2 * z[0] - 0.3 * z[0] == 0, self.unit)
        else:
            self.require(cp.sum((np.eye(count) - 1 / count) @ z) == 0, self.unit)

    def region(self) -> None:
        """A bounded set around the anchor."""
        kind = self.pick(["box", "ball", "squared ball", "l1 ball"])
        self.model.words.append(kind)
        centre, unit = self.unit * self.anchor, self.unit
        if kind == "box":
            self.require(self.z >= centre - self.number(0.3, 1, unit), unit)
            self.require(self.z <= centre + self.number(0.3, 1, unit), unit)
        elif kind == "squared ball":
            self.require(cp.sum_squares(self.z - centre) <= self.number(0.3, 2, unit**2), unit**2)
        else:
            norm = cp.norm(self.z - centre, 2 if kind == "ball" else 1)
            self.require(norm <= self.number(0.5, 2, unit), unit)

    def contradiction(self) -> None:
        """Make one of the solves infeasible by a clear margin."""
        self.model.words.append("contradiction")
        stage = int(self.rng.integers(self.stages))
        self.model.statuses[stage] = cp.INFEASIBLE
        self.scale = self.pick([self.unit, self.any_unit()])
        rows = self.near([0.0, 0.0])
        margins = [self.scale * (1.0 if each == stage else -0.3) for each in range(2)]
        margin = self.parameter(margins) if self.stages > 1 else margins[0]
        upper = self.pick([rows[0], cp.norm(rows), cp.max(rows)])
        self.require(upper <= 0.5 * self.scale, self.scale)
        self.require(rows[0] >= margin, self.scale)

    def ray(self) -> None:
        """A new variable along which the cost falls without end, in one of the solves."""
        self.model.words.append("ray")
        stage = int(self.rng.integers(self.stages))
        self.model.statuses[stage] = cp.UNBOUNDED
        unit = self.scale = self.pick([self.unit, self.any_unit()])
        height = self.declare(np.array(2.0), unit)
        self.require(height >= self.pick([cp.norm, cp.max])(self.near([0.5, 0.5])), unit)
        slopes = [self.model.cost_unit / unit * (-1 if each == stage else 1) for each in range(2)]
        self.terms.append((self.parameter(slopes) if self.stages > 1 else slopes[0]) * height)

    # Whole models

    def convex_cost(self) -> None:
        kind = self.pick(ENTRYWISE + STRUCTURED)
        side = 2 if "complex" in kind or kind == "hermitian" else self.pick([2, 3])
        shapes = [(2, 2), (2, 3)] if kind == "sparsity" else [(2,), (3,), (4,), (5,), (2, 2)]
        self.variable(kind, (side, side) if kind in SQUARE else self.pick(shapes), self.any_unit())
        if self.chance(0.25):
            self.variable(self.pick(["plain", "bounds", *SIGNS]), (2,), self.any_unit())
        self.collect()
        unit, count = self.unit, self.anchor.size
        self.model.cost_unit = self.pick([1.0, unit, unit**2, self.any_unit()])
        base = self.pick(["distance", "distance", "least squares", "huber fit", "linear", "atoms"])
        self.model.words.append(base)
        target = self.changing([unit * (self.anchor + 1.5 * self.data(count)) for _ in range(2)])
        if base == "distance":
            self.add_cost(cp.sum_squares(self.z - target), unit**2)
        elif base == "least squares":
            matrix = self.changing([self.data(count + 2, count) / 2 for _ in range(2)])
            self.add_cost(cp.sum_squares(matrix @ self.z - unit * self.data(count + 2)), unit**2)
        elif base == "huber fit":
            self.add_cost(cp.sum(cp.huber(self.z - target, unit)), unit**2)
        elif base == "linear":
            self.add_cost(self.data(count) @ self.z, unit)
        if base not in ("distance", "least squares") or self.chance(0.2):
            self.region()
        for _ in range(self.pick([1, 1, 2] if base == "atoms" else [0, 1, 1, 2])):
            self.atom_cost(ATOMS)

    def penalised_cost(self) -> bool:
        """Least squares and a penalty. Returns whether the problem designs its B."""
        name = self.pick(["gmc", "gmc", "group_gmc", "tv", "nuclear", "dotsort"])
        theta = self.pick([0.0, 0.3, 0.5, 0.8, 0.8, 0.8, 0.95, 1.0])
        adaptive = name != "dotsort" and self.chance(0.25)
        given = name not in ("tv", "dotsort") and 0 < theta < 1 and self.chance(0.35)
        given = given and not adaptive
        designed = theta > 0 and not given
        kind = self.pick(ENTRYWISE + STRUCTURED if name != "tv" and not designed else ENTRYWISE)
        if kind == "complex" and name in ("tv", "nuclear"):
            kind = "plain"
        if (adaptive or name == "dotsort") and kind not in ("bounds", "half bounds", *SIGNS):
            kind = "plain"
        if name == "nuclear" and kind in ("hermitian", "complex symmetric", "imag", "diag"):
            kind = "symmetric"
        if kind in SQUARE:
            shape: tuple[int, ...] = (2, 2)
        elif name == "nuclear" or kind == "sparsity":
            shape = self.pick([(2, 2), (2, 3), (3, 3)])
        else:
            shape = (self.pick([4, 6] if kind in ("complex", "imag") else [4, 6, 8, 12]),)
        x = self.variable(kind, shape, self.any_unit())
        self.collect()
        unit, size = self.unit, x.size
        data_unit = self.pick([unit, unit, self.any_unit()])
        cost_unit = self.model.cost_unit = self.pick([data_unit**2, data_unit**2, self.any_unit()])

        matrix_kind = self.pick(["identity", "tall", "wide", self.pick(OPERATORS)])
        A, product = self.data_map(matrix_kind, x, data_unit / unit)
        rows = len(A)
        truths = [2 * self.data(size) * (self.rng.random(size) < 0.5) for _ in range(2)]
        ys = [A @ truth + 0.3 * self.data(rows) for truth in truths]
        if x.is_complex():
            ys = [y + 1j * self.data(rows) for y in ys]
        y = self.changing([data_unit * y for y in ys], complex=x.is_complex())
        # A heavy weight makes x zero, which leaves the z-step no data but noise.
        weight = self.rng.uniform(0.1, 1.2) * self.pick([1, 1, 1, 1, 10]) * cost_unit / unit
        lam = weight if given else self.changing([weight, 0.6 * weight], nonneg=True)
        self.model.words.append(f"{matrix_kind} {name} theta={theta}{' given B' * given}")
        self.model.words += ["adaptive"] * adaptive
        self.model.regulariser = name
        ranks = np.sort(self.rng.uniform(0.2, 1.5, self.pick([size, size // 2])))[::-1]
        regulariser = Regulariser(name, ranks, self.adapted if adaptive else None)

        A, fit_weight = A * (data_unit / unit), cost_unit / data_unit**2
        fitted = A @ _flat(x) if self.plain and matrix_kind in OPERATORS else product
        fit = 0.5 * fit_weight * cp.sum_squares(fitted - y)
        if not self.plain and (adaptive or name == "dotsort"):
            convex = Regulariser(name, ranks)(x)
            penalty = nrc.enhance(convex, theta=theta, adaptive=adaptive)
            self.model.adaptive = penalty if adaptive else None
            self.main = fit + lam * penalty
        elif not self.plain:
            options = {"B": np.sqrt(theta * fit_weight / weight) * A} if given else {"theta": theta}
            if name == "group_gmc":
                options["groups"] = _groups(size).reshape(shape, order="F")
            self.main = fit + lam * getattr(nrc, name)(x, **options)
        else:
            self.main = fit + lam * regulariser(x)
            if theta > 0:
                root = np.sqrt(fit_weight)
                self.single_program(regulariser, x, root * A, root * y, lam, theta)
        if self.chance(0.3):
            self.atom_cost(FLAT if designed else ATOMS)
            self.region()
        return designed

    def data_map(self, kind: str, x: cp.Variable, gain: float) -> tuple[np.ndarray, cp.Expression]:
        """A matrix, and gain times its product with x as the model writes that."""
        size, flat = x.size, _flat(x)
        if kind == "identity":
            return np.eye(size), _times(gain, flat)
        if kind == "convolve":
            kernel = self.pick([np.ones(3) / 3, self.data(3) / 2, self.rng.random(2)])
            boundary = self.pick(["reflect", "wrap", "constant"])
            A = scipy.ndimage.convolve1d(np.eye(size), kernel, axis=0, mode=boundary)
            return A, nrc.convolve(flat, gain * kernel, boundary)
        if kind == "fft" and not x.is_complex():
            kept = np.flatnonzero(np.append(True, self.rng.random(size - 1) < 0.6))
            rows, image = np.fft.fft(np.eye(size), norm="ortho")[kept], nrc.fft(flat)[kept]
            A = np.vstack([rows.real, rows.imag])
            return A, _times(gain, cp.hstack([cp.real(image), cp.imag(image)]))
        height = size - 1 if kind == "wide" else size + 3
        A = self.data(height, size) / np.sqrt(height)
        if kind in OPERATORS:
            return A, nrc.apply(aslinearoperator(gain * A), flat)
        return A, (gain * A) @ flat

    def single_program(
        self, norm: Regulariser, x: cp.Variable, R: np.ndarray, y: Any, lam: Any, theta: float
    ) -> None:
        """Dualise the envelope of ½‖Rx − y‖² + lam·norm(x), which leaves a convex program."""
        model, is_complex = self.model, x.is_complex()
        w, fitted = cp.Variable(len(R), complex=is_complex), R @ _flat(x)
        inner = cp.real(cp.conj(y) @ fitted) if is_complex else y @ fitted
        model.program = (
            (1 - theta) / 2 * cp.sum_squares(fitted)
            - inner
            + cp.sum_squares(y) / 2
            + cp.sum_squares(theta * fitted - w) / (2 * theta)
            + lam * norm(x)
        )
        model.program_constraints += norm.holds_slope(R.T @ w, x.shape, lam)
        v = cp.Variable(x.shape, complex=is_complex)
        model.envelope = lambda point: (
            lam * norm(v) + theta / 2 * cp.sum_squares(R @ (point.ravel(order="F") - _flat(v)))
        )

    def build(self) -> Model:
        model = self.model
        model.statuses = [cp.OPTIMAL] * self.stages
        self.main, designed = None, False
        if self.chance(0.57):
            designed = self.penalised_cost()
        else:
            self.convex_cost()
        for _ in range(self.pick([0, 1, 1, 2])):
            self.pick([self.atom_constraint, self.atom_constraint, self.cone_constraint])()
        if self.chance(0.25):
            self.equality(designed)
        if self.chance(0.2):
            self.redundancy()
        if self.chance(0.12):
            self.pick([self.contradiction, self.ray])()
        if model.program is not None:
            model.program = sum(self.terms, model.program)
        terms = self.terms if self.main is None else [self.main, *self.terms]
        model.cost = sum(terms[1:], terms[0])
        model.sign, model.engine = self.pick([1, 1, -1]), self.pick(["auto", "auto", "conic"])
        sense = "Minimize" if model.sign > 0 else "Maximize"
        model.words += [f"{sense} in {model.cost_unit:g}", model.engine]
        if self.stages > 1:
            model.words.append("two solves")
        return model


def _groups(size: int) -> np.ndarray:
    return np.arange(size) // 2


def _split(vector: cp.Expression) -> list[cp.Expression]:
    return [vector[start : start + 2] for start in range(0, vector.size, 2)]


@dataclass(frozen=True)
class Regulariser:
    """The convex penalty that the named one enhances."""

    name: str
    ranks: np.ndarray  # dotsort's weights, the largest first
    adapted: np.ndarray | None = None  # an adaptive one's weights; for a nuclear norm, see `read`

    def __call__(self, x: cp.Expression) -> cp.Expression:
        if self.name == "dotsort":
            return cp.dotsort(cp.abs(x), self.ranks)
        if self.name == "nuclear" and self.adapted is None:
            return cp.normNuc(x)
        if self.name == "nuclear":
            return self.adapted[0] * cp.normNuc(x) + self.adapted[1:] @ _flat(x)
        if self.name == "group_gmc":
            norms = [cp.norm(part) for part in _split(_flat(x))]
            return sum(norms) if self.adapted is None else self.adapted @ cp.hstack(norms)
        pieces = cp.diff(x) if self.name == "tv" else _flat(x)
        return cp.norm1(pieces) if self.adapted is None else self.adapted @ cp.abs(pieces)

    def holds_slope(self, slope: cp.Expression, shape: Any, lam: Any) -> list[cp.Constraint]:
        """The slope lies in lam times the subdifferential at zero."""
        size, weights = slope.size, 1.0 if self.adapted is None else self.adapted
        if self.name == "gmc":
            return [cp.abs(slope) <= lam * weights]
        if self.name == "group_gmc":
            return [cp.hstack([cp.norm(part) for part in _split(slope)]) <= lam * weights]
        if self.name == "dotsort":
            totals = np.cumsum(np.pad(self.ranks, (0, size - len(self.ranks))))
            largest = [cp.sum_largest(cp.abs(slope), k) for k in range(1, size)]
            return [cp.hstack([*largest, cp.norm1(slope)]) <= lam * totals]
        if self.name == "nuclear":
            radius, tilt = (1.0, 0.0) if self.adapted is None else np.split(self.adapted, [1])
            centred = cp.reshape(slope - lam * tilt, shape, order="F")
            return [cp.sigma_max(centred) <= lam * radius]
        p, D = cp.Variable(size - 1), np.diff(np.eye(size), axis=0)
        return [D.T @ p == slope, cp.abs(p) <= lam * weights]


def read(model: Model, adapted: cp.Expression) -> np.ndarray:
    """The weights of an adapted regulariser, from its values alone.

    A nuclear norm's are its factor, and then the linear term that is added to it.
    """
    x, name = model.unknowns[0].variable, model.regulariser
    probes = np.eye(x.size)
    if name == "tv":
        probes = np.triu(np.ones((x.size, x.size)))[1:]
    elif name == "group_gmc":
        probes = probes[::2]
    kept, values = x.value, []
    for probe in (*probes, *-probes):
        x.save_value(probe.reshape(x.shape, order="F"))
        values.append(float(adapted.value))
    x.save_value(kept)
    up, down = np.split(np.array(values), 2)
    return np.append((up[0] + down[0]) / 2, (up - down) / 2) if name == "nuclear" else up
