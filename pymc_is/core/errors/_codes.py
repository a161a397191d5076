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
    "noisy_likelihood",
    "not_stationary",
    "poor_mixing",
    "poor_overlap",
    "separation",
    "support",
    "unnormalized_proposal",
]
_ENDING = re.compile(r" \[([a-z_]+)\]$")


def coded(code: Code, sentences: str) -> str:
    """Return a problem."""
    return f"{sentences} [{code}]"


def codes_of(problems: Iterable[str]) -> tuple[str, ...]:
    """Return the code of each problem, or ``"unknown"`` if it has none."""
    return tuple(found[1] if (found := _ENDING.search(text)) else "unknown" for text in problems)
