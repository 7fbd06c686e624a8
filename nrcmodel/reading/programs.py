"""Terms and constraints together, as a plain program."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp

from nrcmodel.model.program import Program
from nrcmodel.reading.constraints import ConstraintReader
from nrcmodel.reading.duals import DualRule
from nrcmodel.reading.foreign import semidefinite_variable
from nrcmodel.reading.terms import TermReader


def read_program(
    terms: TermReader, constraints: Sequence[cp.Constraint], restricted: Sequence[cp.Variable]
) -> tuple[Program, list[DualRule]]:
    """The terms under the constraints and the attributes of the restricted variables."""
    reader = terms.reader
    feasible = ConstraintReader(reader, *reader.layout.box(restricted))
    rules = [feasible.add(constraint) for constraint in (*constraints, *terms.constraints)]
    for rows in terms.domains:
        feasible.add_rows(rows)
    cones = [
        semidefinite_variable(reader, variable)
        for variable in restricted
        if variable.attributes["PSD"] or variable.attributes["NSD"]
    ]
    lower, upper = feasible.box()
    program = Program(
        linear=terms.linear,
        constant=terms.constant,
        smooth=tuple(terms.smooth),
        norm=terms.norm(),
        nuclear=tuple(terms.nuclear),
        foreign=(*terms.foreign, *feasible.foreign, *cones),
        lower=lower,
        upper=upper,
        rows=feasible.rows(),
        balls=tuple(feasible.balls),
        implied=tuple(feasible.implied),
        grids=reader.layout.grids(),
    )
    return program, rules
