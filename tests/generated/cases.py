"""Model number N, and what its evidence is compared with."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pymc as pm

from tests.generated.families import FAMILIES
from tests.generated.problem import Implausible, Problem, pick
from tests.generated.quadrature import GridError, converged


@dataclass
class Case:
    """One or two models, with the keywords of `sample` for each.

    With one model, its log evidence is `exact`. With two, `exact` is None, and the log evidence of
    the first is that of the second plus `offset`.
    """

    number: int
    description: str
    relation: str
    models: list
    problem: Problem = field(repr=False)
    exact: float | None = None
    offset: float = 0.0
    options: tuple = ({}, {})

    def keywords(self, index):
        """The keywords of `sample` for one of the models."""
        seed = 2 * self.number + index
        return {"model": self.models[index], "random_seed": seed} | self.options[index]


def family_of(number):
    return list(FAMILIES)[number % len(FAMILIES)]


def draw_problem(rng, family):
    while True:
        with suppress(Implausible):
            return FAMILIES[family](rng)


def problem_of(number):
    return draw_problem(np.random.default_rng([number, 0]), family_of(number))


def exact_value(problem):
    """The log evidence, or None if there is no reference or it fails its own checks."""
    if problem.reference is None:
        return None
    try:
        return converged(problem.reference)
    except GridError:
        return None


def model_of(problem, spelling, dropped=False, beside=None):
    """Build a model, perhaps `beside` an independent problem."""
    with warnings.catch_warnings(), pm.Model() as model:
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        problem.build(spelling, dropped)
        if beside is not None:
            with pm.Model("other"):
                beside.build(beside.spellings[0], dropped=True)
    return model


def case(number):
    """Return the `Case` of this number, which is always the same."""
    problem = problem_of(number)
    rng = np.random.default_rng([number, 1])
    spelling = pick(rng, *problem.spellings)
    description = f"{family_of(number)}: {problem.description} [{spelling}]"
    model = model_of(problem, spelling)
    exact = exact_value(problem)
    if exact is not None:
        return Case(number, description, "exact", [model], problem, exact)

    others = [other for other in problem.spellings if other != spelling]
    relations = ["joint", "product"]
    if others:
        relations += ["spelling", "spelling"]
    if problem.masked:
        relations += ["masked"] * 4
    relation = pick(rng, *relations)
    if relation == "joint":
        options = ({}, {"latent": ()})
        return Case(number, description, relation, [model, model], problem, options=options)
    if relation == "masked":
        models = [model, model_of(problem, spelling, dropped=True)]
        return Case(number, description, relation, models, problem)
    if relation == "spelling":
        other = pick(rng, *others)
        models = [model, model_of(problem, other)]
        return Case(number, f"{description} against [{other}]", relation, models, problem)

    # The other factor has an exact answer, so that a product takes two fits and not three.
    offset = None
    while offset is None:
        factor = draw_problem(rng, pick(rng, "groups", "regressions", "censoring"))
        offset = exact_value(factor)
    models = [model_of(problem, spelling, beside=factor), model]
    description = f"{description} times {factor.description}"
    return Case(number, description, relation, models, problem, offset=offset)
