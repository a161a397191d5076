"""A regression with its coefficients integrated out, as a PyTensor Op and a PyMC distribution."""

from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import Assert
from pytensor.tensor.random.op import RandomVariable

from pymc_is.core._protocols import Array
from pymc_is.model._graph_utils import Symbol, evaluate, plain
from pymc_is.selection.linear._regression import Regression


class SubsetScore(Op):
    """The log marginal likelihood of a vector of indicators: ``-inf`` unless all are 0 or 1."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression

    def make_node(self, indicators: Symbol) -> Apply:
        return Apply(self, [pt.as_tensor_variable(indicators)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.scores(inputs[0][None])[0])

    def perform_rows(self, indicators: Array) -> list[Array]:
        """Do the work of `perform` for a batch."""
        return [self.scores(indicators)]

    def scores(self, indicators: Array) -> Array:
        """Return the ``(n,)`` values for ``(n, units)`` indicators."""
        units = self.regression.problem.units
        if indicators.shape[1] != units:
            raise ValueError(f"There are {indicators.shape[1]} indicators for {units} predictors.")
        subsets = indicators == 1
        binary = (subsets == indicators).all(axis=1)
        return np.where(binary, self.regression.log_score(subsets), -np.inf)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def grad(self, inputs: list[Symbol], slopes: list[Symbol]) -> list[Symbol]:
        return [DisconnectedType()()]


@numba_funcify.register(SubsetScore)
def _numba_score(op: SubsetScore, **options: Any) -> Any:
    """Call back into Python, where the kernel is already compiled and cached."""

    def value(indicators: Array) -> float:
        return float(op.scores(indicators[None])[0])

    @numba.njit
    def score(indicators: Array) -> Array:
        with numba.objmode(result="float64"):
            result = value(indicators)
        return np.asarray(result)

    return score


class _CollapsedRV(RandomVariable):
    name = "subset_regression"
    signature = "(),(n)->(n)"
    dtype = "floatX"
    _print_name = ("SubsetRegression", "\\operatorname{SubsetRegression}")

    @classmethod
    def rng_fn(cls, *args: Any) -> Array:
        raise NotImplementedError(
            "SubsetRegression cannot be drawn from, as its coefficients are integrated out. Use "
            "pymc_is.predict_selection on the result of pymc_is.sample_selection."
        )

    def improper_priors(self, node: Apply) -> tuple[str, ...]:
        """Name what was integrated out under an improper prior."""
        return self.dist_params(node)[0].owner.op.regression.prior._improper


class _Collapsed(pm.Distribution):
    """Data whose log density is given, for the one value that it was worked out for."""

    rv_op = _CollapsedRV()

    @classmethod
    def dist(cls, score: Symbol, data: Symbol, **options: Any) -> Symbol:
        return super().dist([score, data], **options)

    def support_point(rv: Symbol, size: Symbol, score: Symbol, data: Symbol) -> Symbol:
        return data.astype(rv.dtype)

    def logp(value: Symbol, score: Symbol, data: Symbol) -> Symbol:
        if _holds(value, data):
            return score
        same = pt.eq(value, data.astype(value.dtype)).all()
        return Assert("SubsetRegression has a density only at the data that it was given.")(
            score, same
        )


def _holds(value: Symbol, data: Symbol) -> bool:
    """Return whether `value` is sure to equal the constant `data`, to its own precision."""
    if not (isinstance(value, pt.TensorConstant) and isinstance(data, pt.TensorConstant)):
        return False
    return np.array_equal(value.data, data.data.astype(value.dtype))


def add_term(name: str, regression: Regression, indicators: Any, dims: str | None) -> Symbol:
    """Add the observed variable to the model of the context."""
    vector = pt.as_tensor_variable(plain(indicators) if hasattr(indicators, "type") else indicators)
    shape, wanted = vector.type.shape, (len(regression.optional),)
    if None in shape:
        shape = tuple(evaluate([vector.shape])[0].tolist())
    if shape != wanted:
        shown = ", ".join(map(repr, regression.optional[:8])) + (", ..." if wanted[0] > 8 else "")
        raise ValueError(
            f"The indicators must have shape {wanted}, one for each predictor that is not always "
            f"in ({shown}), and they have shape {shape}."
        )
    score, y = SubsetScore(regression)(vector), regression.y
    return _Collapsed(name, score, pt.constant(y), observed=y, dims=dims)


class Term(NamedTuple):
    """A `SubsetRegression` in a model: its name, its data, and its vector of indicators."""

    name: str
    regression: Regression
    indicators: Symbol


def find_terms(model: pm.Model) -> list[Term]:
    """Return the `SubsetRegression` terms of a model."""
    terms = []
    for rv in model.observed_RVs:
        op = rv.owner.op
        if isinstance(op, _CollapsedRV):
            score, data = op.dist_params(rv.owner)
            if not _holds(model.rvs_to_values[rv], data):
                raise ValueError(
                    f"The data of {rv.name!r} were replaced. Build SubsetRegression anew."
                )
            terms.append(Term(rv.name, score.owner.op.regression, score.owner.inputs[0]))
    return terms
