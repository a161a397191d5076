"""The stable codes of problems. docs/trust.md says what each means.

A code ends its sentence, in brackets, so it goes wherever the sentence does: into warnings, tables
and saved results. Sentences may be reworded. A code, once released, keeps its meaning.
"""

import re
from collections.abc import Iterable
from typing import Literal, TypeAlias

Code: TypeAlias = Literal[
    "budget",
    "chains_disagree",
    "divergences",
    "few_ancestors",
    "few_particles",
    "few_terms",
    "flat_floor",
    "float_range",
    "heavy_tail",
    "improper_prior",
    "imprecise",
    "infinite_integral",
    "invalid_draws",
    "latent_integral",
    "low_ess",
    "missed_mass",
    "no_limit",
    "noisy_likelihood",
    "not_stationary",
    "poor_mixing",
    "poor_overlap",
    "separation",
    "support",
    "unnormalized_proposal",
]
_ENDING = re.compile(r" \[([a-z_]+)\]$")


class Problem(str):
    """What is wrong and what the user can do about it, as sentences that end in their `code`."""

    code: Code

    def __new__(cls, code: Code, sentences: str) -> "Problem":
        problem = super().__new__(cls, f"{sentences} [{code}]")
        problem.code = code
        return problem

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # so that what users store names no private class


def prefixed(prefix: str, problem: str) -> str:
    """Return the same problem with an opening that says where it arose."""
    if not isinstance(problem, Problem):
        return prefix + problem
    return Problem(problem.code, prefix + _ENDING.sub("", problem))


def codes_of(problems: Iterable[str]) -> tuple[str, ...]:
    """Return the code of each problem. That of a stored one is read from its end."""
    return tuple(
        each.code if isinstance(each, Problem) else _stored_code(each) for each in problems
    )


def _stored_code(text: str) -> str:
    ending = _ENDING.search(text)
    return ending[1] if ending else "unknown"
