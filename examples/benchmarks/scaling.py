"""The time and memory of `sample` at ten times the groups.

    python -m examples.benchmarks.scaling

Each call is the first in a new process with an empty cache.
"""

import os
import tempfile

import numpy as np
import pymc as pm
from scipy import special

from examples.benchmarks.latent import in_new_process, ours


def crossed_logistic(rng, people):
    """Every person answers 24 items."""
    is_male, is_deed = rng.random((people, 1)) < 0.25, np.arange(24) % 2
    logit = rng.normal(0.3 * is_male, 1.4) + rng.normal(-0.7 * is_deed, 1.1)
    answers = rng.random(logit.shape) < special.expit(logit)
    person = pm.HalfNormal("person_sd", 1.5) * pm.Normal("person", shape=(people, 1))
    item = pm.HalfNormal("item_sd", 1.5) * pm.Normal("item", shape=24)
    level, male, deed = (pm.Normal(name, 0, 1.5) for name in ("level", "male", "deed"))
    logit = (level + male * is_male + person) + (deed * is_deed + item)
    pm.Bernoulli("y", logit_p=logit, observed=answers.astype(int))


def mixed_logit(rng, people):
    """Every person has five tastes, and chooses 12 times among three offers."""
    offers = rng.normal(size=(people, 12, 3, 5))
    tastes = rng.normal([-1, 0.6, 0.4, 0.2, 0], 0.5, (people, 1, 1, 5))
    chosen = rng.gumbel((offers * tastes).sum(axis=-1)).argmax(axis=-1)
    own = pm.HalfNormal("spread", shape=5) * pm.Normal("own", shape=(people, 1, 1, 5))
    utility = (offers * (pm.Normal("mean", shape=5) + own)).sum(axis=-1)
    pm.Categorical("y", logit_p=utility, observed=chosen)


def from_cold(build, people):
    with tempfile.TemporaryDirectory() as os.environ["PYMC_IS_CACHE_DIR"]:
        return ours(build, people)


if __name__ == "__main__":
    print(
        "| Model | People | Seconds | Error | Peak memory of the call (MB) |\n|---|--:|--:|--:|--:|"
    )
    for build, fewest in ((crossed_logistic, 316), (mixed_logit, 100)):
        for people in (fewest, 10 * fewest):
            seconds, evidence, size, beyond = in_new_process(from_cold, build, people)
            error = f"{evidence.se:.3f}" + " (flagged)" * (not evidence.reliable)
            name = build.__name__.replace("_", " ").capitalize()
            cells = name, f"{people:,}", f"{seconds:.1f}", error, f"{size + beyond:,.0f}"
            print("|", " | ".join(cells), "|", flush=True)
