import pickle
import re
from pathlib import Path
from typing import get_args

import pymc as pm
import pytest

import pymc_is as pmis
from pymc_is.core.errors._codes import Code, Problem, codes_of, prefixed
from tests.exact import QUIET


def test_the_manual_lists_every_code():
    page = (Path(__file__).parents[2] / "docs" / "trust.md").read_text("utf-8")
    assert set(re.findall(r"^\| `([a-z_]+)` \| [A-Z]", page, re.MULTILINE)) == set(get_args(Code))


def test_codes_follow_their_problems_into_results_and_bayes_factors(one_datum):
    with pytest.warns(pmis.ReliabilityWarning, match=r"\[low_ess\]"):
        poor = pmis.sample_importance(
            10, proposal={"x": pm.Normal.dist()}, model=one_datum, **QUIET
        )
    assert poor.evidence.attrs["problem_codes"] == "low_ess"
    assert pmis.log_evidence(poor).codes == pmis.expectation(poor, "x").codes == ("low_ess",)
    assert set(pmis.log_bayes_factor(poor, poor).codes) == {"low_ess"}


def test_a_problem_keeps_its_code_under_a_prefix_and_is_stored_as_plain_text():
    problem = prefixed("In a part: ", Problem("low_ess", "Too few."))
    assert (problem, problem.code) == ("In a part: Too few. [low_ess]", "low_ess")
    stored = pickle.dumps(problem)
    assert b"pymc_is" not in stored and codes_of([pickle.loads(stored)]) == ("low_ess",)


def test_a_problem_from_before_codes_is_unknown():
    assert pmis.Estimate(0.0, 1.0, problems=("Too few draws.",)).codes == ("unknown",)
