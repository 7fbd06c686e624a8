import re

import cvxpy as cp
import numpy as np
import pytest
from oracles import sparse_recovery

import nrcmodel as nrc


def model(constraints=lambda x: [x >= -5], B=None):
    (A, y), x = sparse_recovery(30, 20, 3), cp.Variable(20, "x")
    cost = 0.5 * cp.sum_squares(A @ x - y) + 2 * nrc.gmc(x, B=B)
    return nrc.Problem(cp.Minimize(cost), constraints(x))


def test_a_solve_is_silent(engine, capfd):
    model().solve(engine=engine)
    assert capfd.readouterr() == ("", "")


def test_verbose_prints_the_certificate_the_engines_and_every_iteration(engine, capfd):
    problem = model()
    problem.solve(verbose=True, engine=engine)
    text, result = capfd.readouterr().out, problem.result
    parts = [str(result.certificate), f"x-step: {result.engines[0]}", "residual", str(result)]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    rows = np.array(re.findall(r"^ +(\d+) +(\S+) +(\S+) +\S+$", text, re.MULTILINE), dtype=float)
    for (number, cost, residual), row in zip(rows, result.history, strict=True):
        assert (number, cost) == pytest.approx((row.number, row.value), rel=1e-9)
        assert residual == pytest.approx(row.residual, rel=1e-2)


def test_verbose_explains_a_refusal_and_an_infeasible_model(capsys):
    with pytest.raises(nrc.ConvexityError):
        model(B=100).solve(verbose=True)
    assert "not certified" in capsys.readouterr().out
    model(lambda x: [x >= 1, x <= 0]).solve(verbose=True)
    assert re.search(r"status +infeasible", capsys.readouterr().out)


def test_a_problem_prints_its_terms_and_not_its_data():
    problem = model()
    objective, constraint = str(problem).splitlines()
    assert objective.startswith("minimize") and len(objective) < 100
    assert "sum_squares" in objective and "gmc(x)" in objective
    assert constraint.startswith("subject to") and "5" in constraint
    assert repr(problem).endswith("status=None)")
    problem.solve()
    assert repr(problem).endswith("status='optimal')")


def test_a_result_prints_its_outcome_and_not_its_history():
    problem = model()
    value, result = problem.solve(), problem.result
    rows = dict(line.split(maxsplit=1) for line in str(result).splitlines())
    assert (rows["status"], rows["convexity"]) == ("optimal", "certified")
    assert float(rows["value"]) == pytest.approx(value, rel=1e-7)
    assert repr(result).startswith("Result(status='optimal'") and len(repr(result)) < 200


def test_a_certificate_prints_its_verdict_its_source_and_a_remedy():
    passed, failed = model().certify(), model(B=100).certify()
    assert "certified convex" in str(passed) and "sum_squares" in str(passed)
    assert "not certified" in str(failed) and "Shrink B" in str(failed)
    assert repr(passed).startswith("Certificate(certified=True, margin=0.2,")
    assert repr(failed).startswith("Certificate(certified=False") and len(repr(failed)) < 120
