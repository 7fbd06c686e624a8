"""Search random certified models for a violation of Jensen's inequality.

    python tests/jensen_search.py 10000

Each model exists twice: as a CVXPY problem in badly scaled variables u, and as NumPy formulas in
x = units · u that share nothing with nrcmodel. B is put next to the boundary that the certifier
itself claims, so any excess in its bound becomes a nonconvex model.
"""

import itertools
import sys
from collections import Counter

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

import nrcmodel as nrc

TOLERANCE = 1e-10  # relative to the sum of the sizes of J's terms
POINTS = 24

# name: (the CVXPY form, f, f'', whether the argument must be positive)
LOSSES = {
    "square": (cp.square, np.square, lambda t: 2 + 0 * t, False),
    "log": (lambda t: -cp.log(t), lambda t: -np.log(t), lambda t: t**-2, True),
    "kl_div": (lambda t: cp.kl_div(3, t), lambda t: t - 3 * np.log(t), lambda t: 3 / t**2, True),
    "rel_entr": (lambda t: cp.rel_entr(t, 2), lambda t: t * np.log(t / 2), lambda t: 1 / t, True),
    "entr": (lambda t: -cp.entr(t), lambda t: t * np.log(t), lambda t: 1 / t, True),
    "inv_pos": (cp.inv_pos, lambda t: 1 / t, lambda t: 2 / t**3, True),
    "sqrt": (lambda t: -cp.sqrt(t), lambda t: -np.sqrt(t), lambda t: t**-1.5 / 4, True),
    "cube": (lambda t: t**3, lambda t: t**3, lambda t: 6 * t, True),
    "exp": (cp.exp, np.exp, np.exp, False),
    "logistic": (
        cp.logistic,
        lambda t: np.logaddexp(0, t),
        lambda t: np.cosh(t / 2) ** -2 / 4,
        False,
    ),
    "abs^1.5": (
        lambda t: cp.abs(t) ** 1.5,
        lambda t: np.abs(t) ** 1.5,
        lambda t: 0.75 / np.sqrt(np.abs(t) + 1e-9),
        False,
    ),
    "huber": (
        lambda t: cp.huber(t, 2.5),
        lambda t: np.where(np.abs(t) < 2.5, t * t, 5 * np.abs(t) - 6.25),
        lambda t: 2.0 * (np.abs(t) < 2.5),
        False,
    ),
}
# name: (η, the t ≥ 0 at which η' = s, for s < 1 unless η is quadratic)
SMOOTHINGS = {
    "quadratic": (lambda t: t * t / 2, lambda s: s),
    "huber": (lambda t: np.where(t < 1, t * t / 2, t - 0.5), lambda s: s),
    "log": (lambda t: t - np.log1p(t), lambda s: s / (1 - s)),
}


def separable_envelope(sizes, b, smoothing):
    """Σ min over z of |z| + η(b·(size − z)), in closed form."""
    eta, inverse = SMOOTHINGS[smoothing]
    with np.errstate(all="ignore"):
        knee = np.where((b > 1) | (smoothing == "quadratic"), inverse(1 / b) / b, np.inf)
    return (eta(b * np.minimum(sizes, knee)) + np.maximum(sizes - knee, 0)).sum(axis=-1)


def enumerated_envelope(w, B):
    """min over z of ‖z‖₁ + ½‖B(w − z)‖², as the best stationary point over all sign patterns."""
    signs = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=B.shape[1])))
    gram = B.T @ B
    inverses = np.linalg.pinv(gram * np.abs(signs[:, :, None] * signs[:, None, :]), hermitian=True)
    z = ((w @ gram)[None] - signs[:, None]) @ inverses
    return (np.abs(z).sum(axis=2) + 0.5 * (((w - z) @ B.T) ** 2).sum(axis=2)).min(axis=0)


class RandomModel:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(2, 5))
        self.units = 10 ** rng.uniform(-6, 6, n) if rng.random() < 0.5 else np.ones(n)
        self.level = 10 ** rng.uniform(-6, 6) if rng.random() < 0.5 else 1.0
        self.u, self.gain = cp.Variable(n), cp.Parameter(nonneg=True, value=1e3)
        self.constraints, self.tests, self.losses, self.penalties = [], [], [], []
        self.free, self.box = np.eye(n), (-np.inf, np.inf)
        self._draw_set()
        cost = sum(self._draw_loss(first) for first in [True, False][: rng.integers(1, 3)])
        cost += sum(self._draw_penalty() for _ in range(rng.integers(1, 3)))
        self.problem = nrc.Problem(cp.Minimize(self.level * cost), self.constraints)

    def image(self, matrix):
        return (matrix * self.units) @ self.u

    def _draw_set(self):
        """A feasible set around self.centre, no farther than 1 from it unless it is unbounded."""
        rng, n = self.rng, self.n
        self.shape = rng.choice(["box", "box", "abs", "ball", "simplex", "rows", "orthant"])
        self.centre = centre = rng.uniform(-1, 1, n)
        x, radii = self.image(np.eye(n)), rng.uniform(0.2, 1, n)
        if self.shape in ("box", "abs"):
            self.box = low, high = centre - radii, centre + radii
            bounds = [self.u >= low / self.units, self.u <= high / self.units]
            self.constraints += bounds if self.shape == "box" else [cp.abs(x - centre) <= radii]
        elif self.shape == "ball":
            p = [1, 2, 3, np.inf][rng.integers(4)]
            self.constraints.append(cp.norm(x - centre, p) <= radii[0])
            self.tests.append(lambda v: np.linalg.norm(v - centre, p, axis=-1) <= radii[0])
        elif self.shape in ("simplex", "orthant"):
            self.centre, self.box = np.full(n, 1 / (n + 1)), (0.0, np.inf)
            self.constraints.append(self.u >= 0)
            if self.shape == "simplex":
                self.constraints.append(cp.sum(x) <= 1)
                self.tests.append(lambda v: v.sum(axis=-1) <= 1)
        if rng.random() < 0.3:
            C = rng.standard_normal((rng.integers(1, n), n))
            C = np.ones((1, n)) if rng.random() < 0.3 else C
            self.constraints.append(self.image(C) == C @ self.centre)
            self.free = null_space(C)

    def _draw_loss(self, first):
        rng, n = self.rng, self.n
        name = "square" if rng.random() < 0.2 else rng.choice(list(LOSSES))
        form, value, curvature, positive = LOSSES[name]
        rows = rng.integers(n, n + 3) if first and rng.random() < 0.9 else rng.integers(1, n + 1)
        A = np.eye(n) if rng.random() < 0.3 else rng.standard_normal((rows, n))
        A = A / np.abs(A).sum(axis=1, keepdims=True)
        at_centre = rng.uniform(0.5, 2.5, len(A)) if positive else rng.uniform(-2, 2, len(A))
        offset = at_centre - A @ self.centre
        weights = rng.uniform(0.2, 2, len(A)) * (rng.random(len(A)) > 0.05)
        argument = self.image(A) + offset
        if rng.random() < 0.2:
            residual = cp.Variable(len(A))
            self.constraints.append(residual == argument)
            argument = residual
        if self.shape == "rows" or rng.random() < 0.15:
            reach = rng.uniform(0.2, 1, len(A))
            self.constraints.append(self.image(3 * A) <= 3 * (A @ self.centre + reach))
            self.constraints.append(argument >= at_centre - reach)
            self.tests.append(lambda v: (np.abs((v - self.centre) @ A.T) <= reach).all(axis=-1))
        if positive:
            self.tests.append(lambda v: (v @ A.T + offset > 1e-3).all(axis=-1))
        self.losses.append((value, curvature, weights, A, offset))
        return weights @ form(argument)

    def _draw_penalty(self):
        rng, n = self.rng, self.n
        kind = rng.choice(["scalar", "diagonal", "dense", "dense", "group", "designed"])
        L = [np.eye(n), np.diff(np.eye(n), axis=0), rng.standard_normal((2, n))][rng.integers(3)]
        k, lam, smoothing = len(L), 10 ** rng.uniform(-1.5, 1.5), "quadratic"
        shift = rng.standard_normal(k) * (rng.random() < 0.3)
        argument, B = self.image(L) + shift, rng.uniform(0.5, 2) * np.eye(k)
        if kind == "designed":
            penalty = nrc.gmc(argument, theta=rng.choice([0.8, 1.0]))
        elif kind == "dense":
            B = rng.standard_normal((rng.integers(1, k + 2), k))
            penalty = nrc.gmc(argument, B=self.gain * B)
        else:
            smoothing = rng.choice(["quadratic", *SMOOTHINGS])
            smoothing = "quadratic" if kind == "group" else str(smoothing)
            B = np.diag(rng.uniform(0.3, 2, k)) if kind == "diagonal" else B
            make = nrc.group_gmc if kind == "group" else nrc.gmc
            given = self.gain * (B if kind == "diagonal" else B[0, 0])
            penalty = make(argument, B=given, smoothing=smoothing)
        self.penalties.append([kind, lam, L, shift, B, smoothing, penalty])
        return lam * penalty

    def fix_matrices(self):
        """Put each B in use in place of the one drawn; False if a designed one has no matrix."""
        for entry in self.penalties:
            designed = entry[0] == "designed"
            B = self.problem.explicit_B(entry[6]) if designed else self.gain.value * entry[4]
            if B is None:
                return False
            entry[4] = B * np.eye(len(entry[2])) if np.isscalar(B) else B
        return True

    def terms(self, x):
        """The terms of J / level, one column for each row of x."""
        found = [f(x @ A.T + offset) * w for f, _, w, A, offset in self.losses]
        for kind, lam, L, shift, B, smoothing, _ in self.penalties:
            w = x @ L.T + shift
            sizes = np.linalg.norm(w, axis=1, keepdims=True) if kind == "group" else np.abs(w)
            if kind in ("dense", "designed"):
                envelope = enumerated_envelope(w, B)
            else:
                envelope = separable_envelope(sizes, np.diag(B)[: sizes.shape[1]], smoothing)
            found += [lam * sizes, -lam * envelope[:, None]]
        return np.hstack(found).T

    def feasible(self, x):
        inside = ((x >= self.box[0]) & (x <= self.box[1])).all(axis=-1)
        return np.all([inside, *(test(x) for test in self.tests)], axis=0)

    def reach(self, starts, steps):
        """The largest of some fractions of each step that stays feasible."""
        fractions = np.append(0.85 ** np.arange(40), 0)
        inside = self.feasible(starts + fractions[:, None, None] * steps)
        return fractions[np.argmax(inside, axis=0), None]

    def points(self):
        """Points near the set's corners and faces, where losses are flattest, and some inside."""
        rng = self.rng
        steps = 6 * rng.standard_normal((POINTS, self.n)) ** 3
        steps = np.clip(self.centre + steps.clip(-4, 4), *self.box) - self.centre
        steps = steps @ self.free @ self.free.T
        depth = np.where(rng.random((POINTS, 1)) < 0.7, 0.97, rng.random((POINTS, 1)))
        return self.centre + depth * self.reach(self.centre, steps) * steps

    def weakest_directions(self, x):
        """At each point, the least eigenvector of the losses' Hessian minus Σ λ·LᵀBᵀBL."""
        hessians = sum(
            np.einsum("ri,pr,rj->pij", A, w * curvature(x @ A.T + offset), A)
            for _, curvature, w, A, offset in self.losses
        )
        hessians -= sum(lam * (B @ L).T @ (B @ L) for _, lam, L, _, B, _, _ in self.penalties)
        return np.linalg.eigh(self.free.T @ hessians @ self.free)[1][:, :, 0] @ self.free.T

    def in_x(self, direction):
        """The part of a certificate's direction that is in u, as a direction in x."""
        variables = self.problem.variables()
        place = next(i for i, variable in enumerate(variables) if variable is self.u)
        start = sum(variable.size for variable in variables[:place])
        return self.free @ self.free.T @ (direction[start : start + self.n] * self.units)

    def worst_violation(self, claimed):
        x = self.points()
        directions = [
            self.weakest_directions(x),
            self.rng.standard_normal((POINTS, self.free.shape[1])) @ self.free.T,
        ]
        if claimed is not None:
            directions.append(np.tile(self.in_x(claimed), (POINTS, 1)))
        steps = np.vstack(directions * 2)
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
        steps *= np.repeat([[0.02], [1.0]], len(steps) // 2, axis=0)
        x = np.tile(x, (2 * len(directions), 1))
        steps *= np.minimum(self.reach(x, steps), self.reach(x, -steps))
        left, middle, right = np.split(self.terms(np.vstack([x - steps, x, x + steps])), 3, axis=1)
        excess = (middle - (left + right) / 2).sum(axis=0)
        return (excess / (np.abs(left) + np.abs(right)).sum(axis=0)).max()


def outcome(seed):
    model = RandomModel(seed)
    method = "sdp" if model.rng.random() < 0.15 else "spectral"
    first = model.problem.certify("spectral")
    share = model.rng.choice([1.0, 1.0, 0.999, model.rng.uniform(0.9, 1.1)])
    usable = 0 < first.max_scale < np.inf
    model.gain.value = model.gain.value * np.sqrt(first.max_scale * share) if usable else 0.3
    if not model.problem.certify(method).certified:
        designed = any(entry[0] == "designed" for entry in model.penalties)
        promised = usable and share <= 1 and not (first.certified and designed)
        return "refused within max_scale" if promised else "refused"
    if not model.fix_matrices():
        return "certified, with no explicit B to evaluate"
    worst = model.worst_violation(first.direction)
    return "certified and held" if worst <= TOLERANCE else "violated"


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000):
        found = outcome(seed)
        counts[found] += 1
        if found in ("violated", "refused within max_scale"):
            print(f"seed {seed}: {found}", flush=True)
    print(dict(counts))
    sys.exit(bool(counts["violated"]))
