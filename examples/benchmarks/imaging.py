"""Imaging and audio beside PyProximal: python examples/benchmarks/imaging.py [name ...].

The peer always solves the convex model. Each side runs until it is within 3e-3 of a tight solution
of its own model. Our time includes building the model and proving the answer; the peer has no
stopping test. The rows named large_* compare 1024×1024 with our own 256×256.
"""

from __future__ import annotations

import argparse
import hashlib
import multiprocessing
import statistics
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from measuring import Timing, error, in_turns, peak_gigabytes, until
from scipy import ndimage, sparse

import nrcmodel as nrc

sys.path.append(str(Path(__file__).parents[1] / "imaging"))
from imaging_data import RATE, gaussian, k_space_mask, phantom, short_time_frame, speech

GOAL, THETA, TIME_LIMIT = 3e-3, 0.8, 300
# Neighbouring atoms are nearly alike, so a small residual says less about the coefficients.
SPARSE: dict[str, Any] = {"penalty": cp.norm1, "tight": (1e-7, 1e-6)}
HEADER = (
    "| model | θ | tol | nrcmodel (error) | peer | peer (error) | ratio | memory |\n"
    "|---|---|---|---|---|---|---|---|"
)


@dataclass(frozen=True)
class Model:
    title: str
    peer: str  # a function of imaging_peers, which takes the data and then the weight
    data: tuple[Any, ...]
    weights: tuple[float, float]  # of the convex model and of the enhanced one
    misfit: Callable[[cp.Variable], cp.Expression]
    variable: Callable[[], cp.Variable]
    penalty: Callable[[cp.Variable], cp.Expression] = cp.tv
    box: tuple[float, float] | None = None
    # The references' tol, convex and enhanced. Beyond 1e-4, enhanced images move little and slowly.
    tight: tuple[float, float] = (1e-6, 1e-4)

    def solve(self, theta: float, tol: float) -> np.ndarray:
        x = self.variable()
        penalty = self.weights[theta > 0] * nrc.enhance(self.penalty(x), theta=theta)
        constraints = [x >= self.box[0], x <= self.box[1]] if self.box else []
        problem = nrc.Problem(cp.Minimize(self.misfit(x) + penalty), constraints)
        problem.solve(tol=tol, time_limit=TIME_LIMIT)
        if problem.status != cp.OPTIMAL:
            raise RuntimeError(f"{self.title} at tol = {tol:g} ended as {problem.status}.")
        return x.value


def deblurring(side: int = 256, matrix: bool = False) -> Model:
    psf, shape = gaussian(1.5), (side, side)
    noise = 0.02 * np.random.default_rng(0).standard_normal(shape)
    data = ndimage.convolve(phantom(side), psf) + noise
    if matrix:
        line = sparse.csr_array(ndimage.convolve1d(np.eye(side), psf.sum(axis=0), axis=0))
        blur = sparse.kron(line, line, format="csr")

    def misfit(x: cp.Variable) -> cp.Expression:
        if matrix:
            return 0.5 * cp.sum_squares(blur @ cp.vec(x, order="C") - data.ravel())
        return 0.5 * cp.sum_squares(nrc.convolve(x, psf) - data)

    title = f"deblurring {side}×{side}" + (", as a sparse matrix" if matrix else "")
    variable = partial(cp.Variable, shape)
    return Model(title, "deblurring", (data, psf), (0.002, 0.004), misfit, variable)


def inpainting(side: int = 256) -> Model:
    rng, shape = np.random.default_rng(0), (side, side)
    seen = rng.random(shape) < 0.5
    data = seen * (phantom(side) + 0.05 * rng.standard_normal(shape))

    def misfit(x: cp.Variable) -> cp.Expression:
        return 0.5 * cp.sum_squares(cp.multiply(seen, x) - data)

    title, variable = f"inpainting {side}×{side}", partial(cp.Variable, shape)
    return Model(title, "inpainting", (data, seen), (0.028, 0.066), misfit, variable)


def mri(side: int = 256) -> Model:
    rng, shape = np.random.default_rng(0), (side, side)
    sampled = k_space_mask(side, rng)
    noise = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    data = sampled * (np.fft.fft2(phantom(side), norm="ortho") + 0.05 * noise)

    def misfit(x: cp.Variable) -> cp.Expression:
        return 0.5 * cp.sum_squares(nrc.fft(x)[sampled] - data[sampled])

    title, variable = f"MRI {side}×{side}", partial(cp.Variable, shape)
    return Model(title, "mri", (data, sampled), (0.02, 0.05), misfit, variable)


def poisson(side: int = 256) -> Model:
    psf, box = gaussian(1.5), (5, 105)
    counts = np.random.default_rng(0).poisson(ndimage.convolve(5 + 100 * phantom(side), psf))

    def misfit(x: cp.Variable) -> cp.Expression:
        return cp.sum(cp.kl_div(counts, nrc.convolve(x, psf)))

    title, variable = f"Poisson deblurring {side}×{side}", partial(cp.Variable, counts.shape)
    return Model(title, "poisson", (counts, psf, box), (0.02, 0.03), misfit, variable, box=box)


def deconvolution(samples: int = 10**5, cvxpy_atom: bool = False) -> Model:
    rng, t = np.random.default_rng(0), np.arange(-10, 11) / 2
    pulse = (1 - t**2) * np.exp(-(t**2) / 2)  # Ricker's wavelet, as in seismic traces
    spikes = (rng.random(samples) < 0.01) * rng.standard_normal(samples)
    data = np.convolve(spikes, pulse, "same") + 0.05 * rng.standard_normal(samples)

    def misfit(x: cp.Variable) -> cp.Expression:
        if cvxpy_atom:
            return 0.5 * cp.sum_squares(cp.convolve(pulse, x)[10:-10] - data)
        return 0.5 * cp.sum_squares(nrc.convolve(x, pulse, "constant") - data)

    title = f"deconvolution, {samples:,} samples" + (", by `cp.convolve`" if cvxpy_atom else "")
    variable = partial(cp.Variable, samples)
    return Model(title, "deconvolution", (data, pulse), (0.15, 0.3), misfit, variable, **SPARSE)


def audio(samples: int = RATE) -> Model:
    frame = short_time_frame(samples)
    data = speech(samples) + 0.5 * np.random.default_rng(0).standard_normal(samples)

    def misfit(c: cp.Variable) -> cp.Expression:
        return 0.5 * cp.sum_squares(nrc.apply(frame, c) - data)

    title = f"audio frame {samples:,} × {frame.shape[1]:,}"
    variable = partial(cp.Variable, frame.shape[1], complex=True)
    return Model(title, "audio", (data, frame), (0.35, 0.7), misfit, variable, **SPARSE)


MODELS: dict[str, Callable[..., Model]] = {
    "deblurring": deblurring,
    "sparse_matrix": partial(deblurring, matrix=True),
    "inpainting": inpainting,
    "mri": mri,
    "poisson": poisson,
    "deconvolution": deconvolution,
    "cp_convolve": partial(deconvolution, cvxpy_atom=True),
    "audio": audio,
}
RESPELLED = {"sparse_matrix": "deblurring", "cp_convolve": "deconvolution"}
LARGE = {f"large_{name}": name for name in ("deblurring", "inpainting", "mri")}


def reference(name: str, theta: float) -> np.ndarray:
    """A tight solution, kept between runs under a name that changes with the data."""
    model = MODELS[RESPELLED.get(name, name)]()
    tol = model.tight[theta > 0]
    settings = (theta, model.weights[theta > 0], model.box, tol)
    digest = hashlib.sha256(model.data[0].tobytes() + repr(settings).encode()).hexdigest()
    path = Path(tempfile.gettempdir(), "nrcmodel-references", f"{model.peer}-{digest[:16]}.npy")
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, model.solve(theta, tol))
    return np.load(path)


def peer(model: Model, *steps: float) -> Callable[[], Iterator[np.ndarray]]:
    import imaging_peers  # late, so that PyProximal is not counted in our memory

    steps = steps or (imaging_peers.STEPS[model.peer],)
    return partial(getattr(imaging_peers, model.peer), *model.data, model.weights[0], *steps)


def print_row(
    title: str, theta: float, tol: float, ours: Timing, other: str, theirs: Timing, memory: float
) -> None:
    first, second = (
        f"{side.seconds:.3g} s" + ("" if side.error is None else f" ({side.error:.1e})")
        for side in (ours, theirs)
    )
    ratio = f"{ours.seconds / theirs.seconds:.2f}×"
    cells = [title, f"{theta:g}", f"{tol:.1e}", first, other, second, ratio, f"{memory:.2f} GB"]
    print(f"| {' | '.join(cells)} |", flush=True)


def loosest_tol(model: Model, theta: float, tight: np.ndarray) -> float:
    """The loosest tol, of eight to a decade, that is within the goal.

    It goes by decades and then bisects, because trying every rung would take minutes.
    """

    def reaches(rung: int) -> bool:
        return error(model.solve(theta, 10 ** (-rung / 8)), tight) <= GOAL

    rung = next(rung for rung in range(8, 57, 8) if reaches(rung))
    for stride in (4, 2, 1):
        if reaches(rung - stride):
            rung -= stride
    return 10 ** (-rung / 8)


def beside_peer(name: str, theta: float, tight: np.ndarray, convex: np.ndarray) -> float:
    """Print a row, and return the tol that it needed."""
    model = MODELS[name]()
    tol = loosest_tol(model, theta, tight)
    memory = peak_gigabytes()
    loop = until(peer(model), convex, GOAL)
    ours, theirs = in_turns(partial(model.solve, theta, tol), loop, tight, convex)
    method = "primal-dual" if model.penalty is cp.tv else "FISTA"
    print_row(model.title, theta, tol, ours, method, theirs, memory)
    return tol


def beside_small(name: str, tol: float | None) -> None:
    small, large = MODELS[name](), MODELS[name](1024)
    tol = tol or loosest_tol(small, THETA, reference(name, THETA))
    times = timeit.repeat(partial(small.solve, THETA, tol), number=1, repeat=3)
    began = time.perf_counter()
    large.solve(THETA, tol)
    ours, theirs = Timing(time.perf_counter() - began), Timing(statistics.median(times))
    print_row(large.title, THETA, tol, ours, "nrcmodel at 256×256", theirs, peak_gigabytes())


def tune(name: str) -> None:
    """Print the peer's iterations at steps around its present ones."""
    from imaging_peers import MOST_ITERATIONS, POISSON_SHARE, STEPS

    model, convex, fewest = MODELS[name](), reference(name, 0), MOST_ITERATIONS
    # FISTA diverges beyond 4/3 of the inverse Lipschitz constant.
    nearby = [STEPS[model.peer] * factor for factor in (1, 0.7, 1.4, 0.5, 2, 0.25, 4)]
    grids = [nearby if model.penalty is cp.tv else [1.0, 1.15, 1.3]]
    if name == "poisson":
        grids.append([POISSON_SHARE, 0.2, 0.4, 0.6, 0.8])
    for steps in dict.fromkeys(product(*grids)):
        iterates = enumerate(islice(peer(model, *steps)(), fewest), 1)
        count = next((k for k, x in iterates if error(x, convex) <= GOAL), None)
        print(name, *(f"{step:.3g}" for step in steps), count or f"over {fewest}", flush=True)
        fewest = count or fewest


def afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def references(name: str) -> dict[float, np.ndarray]:
    return {theta: reference(name, theta) for theta in (0, THETA)}


def main() -> int:
    known = [*MODELS, *LARGE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)}")
    parser.add_argument("--tune", action="store_true", help="search for the peer's step sizes")
    arguments = parser.parse_args()
    names = arguments.names or known
    for unknown in set(names) - set(known):
        parser.error(f"there is no benchmark named {unknown}")
    if arguments.tune:
        for name in names:
            if name not in RESPELLED | LARGE:
                tune(name)
        return 0
    print(HEADER, flush=True)
    failures, tols = 0, {}
    for name in names:
        try:
            if name in LARGE:
                afresh(beside_small, LARGE[name], tols.get(LARGE[name]))
                continue
            tight = afresh(references, name)
            for theta in (0, THETA):
                tols[name] = afresh(beside_peer, name, theta, tight[theta], tight[0])
        except RuntimeError as failure:
            print(f"{name}: {failure}", file=sys.stderr)
            failures += 1
            tols.pop(name, None)
    return failures


if __name__ == "__main__":
    sys.exit(main())
