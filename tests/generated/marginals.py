"""Likelihoods with the latent variables integrated out, given a mesh of global values."""

import numpy as np

from tests.generated.likelihoods import with_new_axis
from tests.generated.priors import log_normal


def stretched_grid(reach, step, fineness):
    """Nodes and weights for effects of any scale from 1e-4 to 1e4.

    The nodes are about `step` apart within `reach`, and geometric both near zero and far out.
    """

    def position(u):
        return fineness * (3 * np.arcsinh(u / 1e-4) + reach / step * np.arctan(u / reach))

    def slope(u):
        return fineness * (3 / np.hypot(u, 1e-4) + 1 / step / (1 + (u / reach) ** 2))

    table = 1e-4 * np.sinh(np.linspace(-22, 22, 4001))
    last = int(position(table[-1]))
    wanted = np.arange(-last, last + 1)
    nodes = np.interp(wanted, position(table), table)
    for _ in range(3):
        nodes -= (position(nodes) - wanted) / slope(nodes)
    return nodes, 1 / slope(nodes)


def effect_masses(effect, scale, nodes, weights):
    """The prior probability of each node, on a new last axis."""
    scale = np.clip(scale, 1e-4, 1e4)[..., None]
    masses = np.exp(effect.log_density(nodes / scale)) * weights
    return masses / masses.sum(-1, keepdims=True)


def log_mean(log_terms, masses):
    peak = log_terms.max(-1)
    return peak + np.log(np.einsum("...i,...i", np.exp(log_terms - peak[..., None]), masses))


def normal_marginal(likelihood, values, covariance):
    """Normal data around an effect that is normal with this covariance and has mean zero.

    The intercept has a normal prior, and is integrated out too.
    """
    seen = likelihood.seen
    intercept = likelihood.priors["a"].law
    values = values | {"a": intercept.mean()}
    mean = likelihood.predictor(0.0, values)
    gain = likelihood.predictor(1.0, values) - mean
    spectrum, basis = np.linalg.eigh(gain**2 * covariance[..., seen, :][..., seen])
    variances = np.maximum(spectrum, 0) + likelihood.noise(values)[..., None] ** 2
    residuals = (likelihood.y[seen] - mean) @ basis
    ones = basis.sum(-2)
    precision = 1 / intercept.var() + (ones**2 / variances).sum(-1)
    shift = (ones * residuals / variances).sum(-1) / precision
    rows = log_normal(residuals, ones * shift[..., None], np.sqrt(variances)).sum(-1)
    return rows - shift**2 / (2 * intercept.var()) - np.log(precision * intercept.var()) / 2


def kalman_filter(likelihood, values, first_scale):
    """Normal data around a normal autoregression with coefficient `rho` and scale `tau`."""
    offset = likelihood.predictor(0.0, values)
    gain = likelihood.predictor(1.0, values) - offset
    noise = likelihood.noise(values) ** 2
    mean = 0.0
    variance = first_scale**2
    total = 0.0
    for y, seen in zip(likelihood.y, likelihood.seen, strict=True):
        if seen:
            surprise = y - offset - gain * mean
            spread = gain**2 * variance + noise
            total = total + log_normal(surprise, 0, np.sqrt(spread))
            mean = mean + gain * variance * surprise / spread
            variance = variance * noise / spread
        mean = values["rho"] * mean
        variance = values["rho"] ** 2 * variance + values["tau"] ** 2
    return total


def grid_filter(likelihood, values, first_scale, effect, nodes):
    """The forward algorithm for any data around an autoregression, on evenly spaced nodes.

    Paths that leave the grid are lost, so wider nodes show whether its edges matter.
    """
    step = nodes[1] - nodes[0]
    scale = values["tau"][..., None, None]
    moves = np.exp(effect.log_density((nodes - values["rho"] * nodes[:, None]) / scale))
    moves *= step / scale
    moves /= np.maximum(moves.sum(-1, keepdims=True), 1)
    moves[moves < 1e-100] = 0  # subnormal numbers are slow
    belief = np.exp(log_normal(nodes, 0, first_scale)) * step
    at_nodes = with_new_axis(values)
    total = 0.0
    for row in range(len(likelihood.y)):
        terms = likelihood.log_density(nodes[:, None], at_nodes, slice(row, row + 1))
        peak = terms.max(-1, keepdims=True)
        belief = belief * np.exp(terms - peak) + 1e-150
        mass = belief.sum(-1, keepdims=True)
        total = total + (peak + np.log(mass))[..., 0]
        belief = ((belief / mass)[..., None, :] @ moves)[..., 0, :]
    return total
