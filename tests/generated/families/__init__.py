"""The families of models. Each maps a random generator to a `Problem`.

Model N belongs to family N modulo their count, so a change to this table renumbers the models.
"""

from tests.generated.families import (
    censoring,
    constraints,
    groups,
    mixtures,
    multilevel,
    regimes,
    regressions,
    shrinkage,
    walks,
)
from tests.generated.problem import pick


def vague(rng):
    family = pick(rng, groups.groups, walks.walks, multilevel.nested, regressions.regressions)
    return family(rng, vague=True)


def outliers(rng):
    return pick(rng, groups.groups, walks.walks, regressions.regressions)(rng, outliers=True)


FAMILIES = {
    "groups": groups.groups,
    "multimodal": groups.multimodal,
    "conjugate": groups.conjugate,
    "blocks": multilevel.blocks,
    "nested": multilevel.nested,
    "crossed": multilevel.crossed,
    "walks": walks.walks,
    "mixtures": mixtures.mixtures,
    "regimes": regimes.regimes,
    "censoring": censoring.censoring,
    "constraints": constraints.constraints,
    "vague": vague,
    "spiky": shrinkage.spiky,
    "outliers": outliers,
    "regressions": regressions.regressions,
}
