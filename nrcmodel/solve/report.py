"""What verbose=True prints."""

from __future__ import annotations

from collections.abc import Sequence

from nrcmodel.convexity.certify.certificate import Certificate
from nrcmodel.results import Iteration, Result
from nrcmodel.solve.plan import Method, Plan

_WIDTH = 79


def print_heading(title: str, rule: str = "-") -> None:
    print(rule * _WIDTH, title.center(_WIDTH).rstrip(), rule * _WIDTH, sep="\n")


def print_certificate(certificate: Certificate, unknowns: int, penalties: int) -> None:
    print_heading("nrcmodel", "=")
    print(f"Unknowns: {unknowns}. Penalties: {penalties}.")
    print_heading("Certificate")
    print(certificate, flush=True)


def print_plan(plan: Plan, labels: Sequence[str]) -> None:
    """``labels`` name the steps."""
    print_heading("Plan")
    for number, stage in enumerate(plan.stages, 1):
        print(f"{number}. {stage.method.value}: {stage.reason}")
    for label, step in zip(labels, plan.steps, strict=True):
        names = (each.name + " on quadratic models" * each.with_models for each in step.candidates)
        print(f"In DCA, the {label}: {', else '.join(names)}")
        for name, reason in step.passed_over.items():
            print(f"    not {name}, which {reason}")
    print_heading("Iterations")
    print(f"{'iter':>6}{'cost':>20}{'residual':>12}{'seconds':>12}")


def print_iteration(row: Iteration) -> None:
    print(
        f"{row.number:>6}{row.value:>20.10e}{row.residual:>12.2e}{row.seconds:>12.3f}", flush=True
    )


def print_summary(result: Result, method: Method, reason: str, labels: Sequence[str]) -> None:
    """``reason`` is the stopping rule's, if the solve converged."""
    print_heading("Summary")
    print(f"The last stage was {method.value}.", reason)
    for label, engine in zip(labels, result.engines, strict=True) if method is Method.DCA else ():
        print(f"The {label} ran on: {engine}")
    print(result, flush=True)
