"""Record what a release offers and stores: ``python tests/released/record.py COMMIT``.

Run it on each stack, with that commit installed, and with ``PYTENSOR_FLAGS=traceback__limit=0`` to
keep your paths out of the pickles. A recorded file stands for what users have on disk, so none is
ever written again.
"""

import contextlib
import inspect
import json
import pickle
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
from scipy import stats

import pymc_is as pmis

STACK = f"pymc{pm.__version__.partition('.')[0]}"
#: A pickled PyMC graph holds bytecode and PyMC's own classes, so it opens only with these versions.
VERSIONS = "pymc{}.{}-python{}.{}".format(*pm.__version__.split(".")[:2], *sys.version_info[:2])
QUIET = {"random_seed": 1, "progressbar": False, "chains": 2}
X = np.random.default_rng(0).normal(size=(20, 3))
Y = X[:, 0] + np.random.default_rng(1).normal(size=20)


def signatures():
    """Return the name, kind and default of each parameter of every public function and method."""
    public = {name: getattr(pmis, name) for name in pmis.__all__}
    for name, owner in list(public.items()):
        if inspect.isclass(owner):
            public |= {f"{name}.{a}": getattr(owner, a) for a in dir(owner) if a[0] != "_"}
    found = {name: [] for name in public}
    for name, thing in public.items():
        if getattr(thing, "__module__", "").startswith("pymc_is"):
            with contextlib.suppress(TypeError, ValueError):
                parameters = inspect.signature(thing).parameters.values()
                found[name] = [[p.name, p.kind.name, p.default is not p.empty] for p in parameters]
    return found


def funnel():
    """A model whose tempering uses gradients, non-centring and a discrete variable."""
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=12)
        pm.Normal("y", effects + pm.Bernoulli("shift", 0.5), 1, observed=Y[:12])
    return model


class Interrupting:
    """A proposal for `funnel`, which interrupts a run after so many evaluations."""

    normalized = True

    def __init__(self, calls=np.inf):
        self.calls = calls

    def draw(self, rng, n):
        return {"scale": rng.exponential(3, n)}

    def logp(self, values):
        self.calls -= 1
        if self.calls < 0:
            raise KeyboardInterrupt
        return stats.expon.logpdf(values["scale"], scale=3)


def temper(path, calls=np.inf):
    options = {"proposal": Interrupting(calls), "checkpoint": path, "cores": 1, **QUIET}
    return pmis.sample_smc(200, model=funnel(), **options)


def step(level, flow):
    pm.Normal("flow", pm.Normal("level", level, 1), 1, observed=flow)


def regression(prior):
    with pm.Model() as model:
        pmis.SubsetRegression("y", X, pm.Bernoulli("z", 0.5, shape=3), observed=Y, prior=prior)
    return model


def plain_objects():
    """Return an instance of each public class that holds no PyMC graph."""
    with pm.Model():
        pm.Exponential("x", 1)
        tuning = pmis.tune_proposal(
            lambda scale: {"x": stats.expon(scale=scale)}, {"scale": (0.6, 3)}, grid=3,
            draws=1000, random_seed=1, progressbar=False,
        )  # fmt: skip
    return [
        pmis.Estimate(1.5, 0.25, 40.0, ("A problem.",), dof=3.0, draws=50, details={"a": 1}),
        pmis.ReliabilityWarning("A warning."),
        pmis.MixtureProposal(["prior", "laplace"], [1, 3]),
        pmis.SelfAvoidingWalk(5, 3, proposal="free"),
        pmis.GPrior(9.0),
        pmis.HyperGPrior(),
        pmis.ZellnerSiowPrior(),
        pmis.ConjugatePrior(),
        pmis.BIC(),
        pmis.PenalizedRSS(2.0),
        pmis.BetaBinomialPrior(1, 2),
        # Without SciPy's and pandas' objects, whose pickles change between their own releases.
        pmis.Tuning(**vars(tuning) | {"proposal": "prior", "curve": tuning.curve.to_dict()}),
    ]


def graph_objects():
    """Return the public objects that hold a PyMC graph."""
    target = pmis.StepModel(step, {"level": pm.Normal.dist()}, data={"flow": Y[:5]})
    return [pmis.Density(funnel()), target, regression(pmis.HyperGPrior())]


def figures(idata):
    found = pmis.log_normalizer(idata)
    return [found.value, found.se, float(found.reliable), *pmis.summary(idata)["mean"]]


def record(folder):
    def write(name, make):
        if not (folder / name).exists():
            (folder / name).write_bytes(make())

    def save(name, idata):
        idata.to_netcdf(str(folder / f"{name}.{STACK}.nc"))
        return figures(idata)

    def runs():
        with contextlib.suppress(KeyboardInterrupt):
            temper(folder / f"interrupted.{STACK}.checkpoint", calls=120)
        found = {
            "smc": figures(temper(folder / f"finished.{STACK}.checkpoint")),
            "selection": save("selection", pmis.select_variables(X, Y, draws=20, **QUIET)),
            "filter": save("filter", pmis.sample_sequential(graph_objects()[1], 200, **QUIET)),
        }
        return json.dumps(found).encode()

    folder.mkdir(exist_ok=True)
    write("signatures.json", lambda: json.dumps(signatures()).encode())
    write("names.pickle", lambda: pickle.dumps({n: getattr(pmis, n) for n in pmis.__all__}))
    write("objects.pickle", lambda: pickle.dumps(plain_objects()))
    write(f"graphs.{VERSIONS}.pickle", lambda: cloudpickle.dumps(graph_objects()))
    write(f"figures.{STACK}.json", runs)


if __name__ == "__main__":
    record(Path(__file__).with_name(sys.argv[1]))
