"""Print the table of docs/benchmarks.md: python examples/benchmarks/run.py [name ...]."""

from __future__ import annotations

import argparse
import multiprocessing
import sys

import regression
import signals
from measuring import HEADER

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        regression.loops,
        regression.log_smoothing,
        regression.path,
        regression.large_dense,
        regression.large_sparse,
        signals.cvxpy_gmc,
        signals.poisson,
        signals.image,
        signals.large_image,
        signals.long_signal,
        signals.completion,
        signals.large_completion,
        signals.conic_image,
    )
}


def print_rows(name: str) -> None:
    for row in BENCHMARKS[name]():
        print(row, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    for unknown in set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark named {unknown}")
    print(HEADER, flush=True)
    failures = 0
    for name in names:
        # A fresh process for each, so that its peak memory is its own.
        process = multiprocessing.get_context("spawn").Process(target=print_rows, args=(name,))
        process.start()
        process.join()
        failures += process.exitcode != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
