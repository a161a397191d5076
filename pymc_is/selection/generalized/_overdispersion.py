"""Whether counts vary more than a Poisson or a binomial can."""

import numpy as np

from pymc_is.core._protocols import Array
from pymc_is.selection._families import mean_of, variance_of
from pymc_is.selection._observations import Observations
from pymc_is.selection.generalized._regression import GeneralizedRegression

#: The score statistic, and the ratio of variances, from which it is both certain and of weight.
_CERTAIN, _WEIGHTY = 4.0, 1.25


def overdispersion(
    regression: GeneralizedRegression, data: Observations, subset: Array
) -> str | None:
    """Describe any overdispersion about the maximum-likelihood fit of a subset."""
    family, y, n, weights = data.family, data.y, data.trials, data.weights
    if family == "negativebinomial" or (family != "poisson" and n.max() < 2):
        return None
    [mode] = regression.without_prior().fitted(subset[None], with_draws=True)[1]
    mean = mean_of(family, mode @ regression.glm.design + data.offset)
    variance = variance_of(family, mean) + 1e-300
    squares = np.square(y - n * mean)
    # The score for a random effect of each row. Unlike Pearson's sum, it suits small counts.
    if family == "poisson":
        scores, variances = squares - y, 2 * np.square(mean)
    else:
        scores = squares - y * np.square(1 - mean) - (n - y) * np.square(mean)
        variances = 2 * n * (n - 1) * np.square(variance)
    z = weights @ scores / np.sqrt(np.square(weights) @ variances + 1e-300)
    ratio = (weights @ squares) / (weights @ (n * variance))
    if not (z > _CERTAIN and ratio > _WEIGHTY):
        return None
    advice = (
        "Use family='negativebinomial'."
        if family == "poisson"
        else "Model the differences between rows, as a beta-binomial in PyMC or Bambi does."
    )
    return (
        f"The counts are overdispersed: about the best subset they vary {ratio:.1f} times as much "
        f"as family={family!r} allows. Predictors that do nothing can then seem certain. {advice}"
    )
