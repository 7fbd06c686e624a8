"""What verbose=True prints."""

from __future__ import annotations

from collections.abc import Sequence

from nrcmodel.convexity.certify.certificate import Certificate
from nrcmodel.results import Iteration, Result

_WIDTH = 79


def _heading(title: str, rule: str = "-") -> None:
    print(rule * _WIDTH, title.center(_WIDTH).rstrip(), rule * _WIDTH, sep="\n")


def print_certificate(certificate: Certificate, unknowns: int, penalties: int) -> None:
    _heading("nrcmodel", "=")
    print(f"Unknowns: {unknowns}. Penalties: {penalties}.")
    _heading("Certificate")
    print(certificate, flush=True)


def print_engines(steps: Sequence[str], engines: Sequence[str], notes: Sequence[str]) -> None:
    _heading("Engines")
    print(*(f"{step}: {engine}" for step, engine in zip(steps, engines, strict=True)), sep="\n")
    for note in notes:
        print(note)
    _heading("DC iterations")
    print(f"{'iter':>6}{'cost':>20}{'residual':>12}{'seconds':>12}")


def print_iteration(row: Iteration) -> None:
    print(
        f"{row.number:>6}{row.value:>20.10e}{row.residual:>12.2e}{row.seconds:>12.3f}", flush=True
    )


def print_summary(result: Result) -> None:
    _heading("Summary")
    print(result, flush=True)
