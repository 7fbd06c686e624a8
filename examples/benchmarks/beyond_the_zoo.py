"""As zoo.py, on models of one size and weight: python examples/benchmarks/beyond_the_zoo.py."""

from __future__ import annotations

import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial

import applied_models
import numpy as np
import structured_models
import zoo
from zoo_models import Enhance, Model

import nrcmodel as nrc

TIME_LIMIT = 30.0
MODELS = {model.__name__: model for model in (*structured_models.MODELS, *applied_models.MODELS)}


def build(parts: Callable[..., structured_models.Parts], _: int, enhance: Enhance) -> Model:
    loss, regulariser, constraints = parts(np.random.default_rng(0))
    return Model(loss, enhance(regulariser), loss, (1, 1, 1), constraints)


def main() -> None:
    # One model has no curvature that its penalty can use. It is timed all the same.
    warnings.filterwarnings("ignore", ".*has no effect", nrc.NRCWarning)
    zoo.print_line(["model", "convex", "enhanced", "ratio", "status", "engines"], heading=True)
    ratios = []
    for name in sys.argv[1:] or MODELS:
        row = zoo.measure(name, partial(build, MODELS[name]), 0, 0, TIME_LIMIT)
        zoo.print_line([name, *row.cells()[3:]])
        ratios.append(row.ratio)
    print(f"\nMedian ratio {statistics.median(ratios):.2f}; worst {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
