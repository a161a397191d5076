"""Every distribution of PyMC, as a prior and as a likelihood, judged by PyTensor.

    python tests/model/families.py

The tests run some of them, and this command all.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_is.model._compiled import compile_model
from pymc_is.model._remedy import Remedy

RING = 1 - np.eye(3, dtype=int)


def families(x):
    """Return, by class name, the arguments of a distribution."""
    m, s, p = x[0], pt.exp(x[1]), pt.sigmoid(x[2])
    w, cov, cuts = pt.special.softmax(x, axis=0), pt.outer(x, x) + np.eye(3), pt.stack([-s, p])
    start = {"init_dist": pm.Normal.dist(), "shape": 4}
    starts = {"init_dist": pm.MvNormal.dist(np.zeros(3), np.eye(3)), "steps": 2}
    grid = np.linspace(-2, 3, 9)
    groups = {
        "Normal Cauchy Laplace Gumbel Logistic Moyal VonMises LogNormal LogitNormal": [m, s],
        "Beta Gamma InverseGamma Weibull Wald Kumaraswamy Rice Pareto HalfStudentT": [
            s + 0.5,
            2 * p,
        ],
        "HalfNormal HalfCauchy Exponential ChiSquared Poisson": [s],
        "Bernoulli Geometric": [p],
        "Flat HalfFlat": [],
        "Uniform": [m, m + s],
        "Triangular": [0, 1, p],
        "StudentT": {"nu": s + 1, "mu": m, "sigma": p},
        "SkewStudentT": {"a": s + 1, "b": 2, "mu": m, "sigma": p},
        "SkewNormal": {"mu": m, "sigma": s, "alpha": p},
        "AsymmetricLaplace": {"kappa": s, "mu": m, "b": p},
        "ExGaussian": {"mu": m, "sigma": s, "nu": p},
        "TruncatedNormal": {"mu": m, "sigma": s, "lower": -2, "upper": 3},
        "Interpolated": [grid, np.exp(-(grid**2) / 4)],
        "Binomial": [5000, p],
        "BetaBinomial": {"n": 100, "alpha": s, "beta": p},
        "NegativeBinomial": {"mu": s, "alpha": 1 / p},
        "DiscreteUniform": [-3, 120],
        "DiscreteWeibull": [p, s + 1],
        "HyperGeometric": [120, 100, 30],
        "DiracDelta": [2],
        "Categorical": [w],
        "OrderedLogistic OrderedProbit": {"eta": m, "cutpoints": cuts},
        "OrderedMultinomial": {"eta": m, "cutpoints": cuts, "n": 127},
        "ZeroInflatedPoisson HurdlePoisson": [p, s],
        "ZeroInflatedBinomial": [p, 9, w[0]],
        "ZeroInflatedNegativeBinomial HurdleNegativeBinomial": {"psi": p, "mu": s, "alpha": 2},
        "HurdleGamma": [p, s + 1, 2],
        "HurdleLogNormal": [p, m, s],
        "Multinomial": [127, w],
        "DirichletMultinomial": [30, pt.exp(x)],
        "Dirichlet": [pt.exp(x) + 0.5],
        "StickBreakingWeights": [s + 0.5, 2],
        "MvNormal": [x, cov],
        "MvStudentT": {"nu": s + 2, "mu": x, "scale": cov},
        "MatrixNormal": {"mu": pt.outer(x, x), "rowcov": cov, "colcov": s * np.eye(3)},
        "KroneckerNormal": {
            "mu": pt.tile(x, 2),
            "covs": [cov + np.diag([0, 1, 2]), s * np.diag([1.0, 2])],
        },
        "ZeroSumNormal": {"sigma": s, "shape": 3},
        "CAR": [x, RING, p, s],
        "ICAR": {"W": RING, "sigma": s},
        "LKJCorr": {"n": 3, "eta": 2.0},
        "LKJCholeskyCov": {"n": 3, "eta": 2.0, "sd_dist": pm.HalfNormal.dist(s, shape=3)},
        "NormalMixture": [w, x, s],
        "Mixture": [pt.stack([p, 1 - p]), [pm.Normal.dist(m), pm.Laplace.dist(0, s)]],
        "Censored": [pm.Normal.dist(m, s), -0.2, 0.5],
        "Truncated": [pm.Gamma.dist(s + 1, p), 0.5, 6],
        "GaussianRandomWalk": {"mu": m, "sigma": s, **start},
        "RandomWalk": {"innovation_dist": pm.Laplace.dist(m, s), **start},
        "MvGaussianRandomWalk": {"mu": x, "cov": cov, **starts},
        "MvStudentTRandomWalk": {"nu": s + 2, "mu": x, "scale": cov, **starts},
        "AR": {"rho": x[:2], "sigma": s, "constant": True, **start},
        "GARCH11": {"omega": s, "alpha_1": p / 2, "beta_1": 0.3, "initial_vol": 1.0, "shape": 4},
        "EulerMaruyama": {
            "dt": 0.1,
            "sde_fn": lambda y, a: (-a * y, 1.0),
            "sde_pars": [s],
            **start,
        },
        "Wishart": {"nu": 4, "V": np.eye(3) + 0.5},
    }
    return {name: args for names, args in groups.items() for name in names.split()}


NAMES = list(families(pt.zeros(3)))
# Those that have no density as a free variable, with data for them.
OBSERVED = {"HurdleGamma": [0, 1.5], "HurdleLogNormal": [0, 1.5], "Censored": [-0.2, 0.1, 0.5]}
if pm.__version__.startswith("5"):
    OBSERVED["Wishart"] = np.eye(3) + 0.5


def model_of(name, observed=None):
    """Return a model in which a distribution is a prior or, given data, the likelihood."""
    with pm.Model() as model:
        args = families(pm.Normal("x", shape=3))[name]
        args, keywords = ([], args) if isinstance(args, dict) else (args, {})
        getattr(pm, name)("y", *args, **keywords, observed=observed)
    return model


def faults(name, count=30):
    """Yield a sentence for each wrong value or slope, at points from near the start to remote."""
    rng = np.random.default_rng(0)

    def points_of(target, scales):
        points = target.initial_point() + rng.normal(size=(len(scales), target.size)) * scales
        return np.where(target.discrete, points.round(), points)

    targets, data = [], OBSERVED.get(name)
    if data is None:
        targets.append(compile_model(model_of(name)))
        data = targets[0].constrain(points_of(targets[0], np.array([[0.1]])), ["y"])["y"][0]
    if "Flat" not in name:
        targets.append(compile_model(model_of(name, data)))
    for target in targets:
        points, check = points_of(target, np.geomspace(0.1, 300, count)[:, None]), target._check
        function = target.graph.terms_function(Remedy())
        for point, terms in zip(points, function(points)[0], strict=True):
            if wrong := check._judge.refuted(check._given(point), terms):
                [[mended]] = target.graph.terms_function(Remedy(1))(point[None])
                if np.isfinite(terms).all() or check._judge.refuted(check._given(point), mended):
                    yield f"{name}: {terms} for {wrong} at {point}"
        near = points_of(target, np.full((5, 1), 0.1))
        step = 1e-6 * rng.normal(size=near.shape) * ~target.discrete
        slopes = target.gradient(near, np.ones(len(target.term_names)))[1]
        found, exact = (
            (slopes * step).sum(1),
            (function(near + step)[0] - function(near - step)[0]).sum(1) / 2,
        )
        if not np.allclose(found, exact, rtol=1e-4, atol=1e-10):
            yield f"{name}: slopes {found} for {exact}"


if __name__ == "__main__":
    for name in NAMES:
        print(name, *faults(name), sep="\n  ", flush=True)
