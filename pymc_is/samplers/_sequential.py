"""Sequential importance sampling and SMC on a growing state."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_is._checks import check_choice, check_count, check_number
from pymc_is._compat._arviz import Result
from pymc_is.core._protocols import Array, Chain, Labels
from pymc_is.core.errors._genealogy import pool_lineages
from pymc_is.core.smc._engine import RESAMPLE_MODES, Resampling
from pymc_is.core.weights._log_weights import ZeroWeightsError
from pymc_is.core.weights._resampling import SCHEMES
from pymc_is.model._remedy import restarts_on_mismatch
from pymc_is.results._build import build_result
from pymc_is.results._dataset import check_saving
from pymc_is.results._evidence import Evidence, LogMass
from pymc_is.results._filtered import filtered_group
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.samplers._automatic import checked_budget
from pymc_is.samplers._display import shows_progress
from pymc_is.samplers._sequential_parameters import prepare_parameters, sample_parameters
from pymc_is.sequential._arrays import ArrayGrowth, joined_paths
from pymc_is.sequential._growth import Growth, SequentialRun, SequentialSettings, with_step
from pymc_is.sequential._protocol import SequentialTarget, check_target
from pymc_is.sequential._record import pool_records
from pymc_is.sequential.step_model._model import StepModel
from pymc_is.sequential.walks._walk import SelfAvoidingWalk, WalkGrowth, walk_labels


@shows_progress
def sample_sequential(
    target: StepModel | SelfAvoidingWalk | SequentialTarget,
    draws: int = 2000,
    *,
    resample: str = "adaptive",
    scheme: str = "systematic",
    ess_threshold: float = 0.5,
    kill_below: float | None = None,
    paths: bool = True,
    tolerance: float = 0.02,
    state_particles: int | None = None,
    max_evaluations: int = 50_000_000,
    max_seconds: float | None = 300,
    prior_potentials: str | Sequence[str] = (),
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    executor: Any = None,
) -> Result:
    """Grow weighted paths one step at a time: a particle filter, a rare event, or a count.

    The estimate of Z is unbiased with every choice of the options.

    A `StepModel` with ``parameters`` is run as `sample` runs a model, with a particle filter for
    the likelihood of each parameter value. The result has the parameters' posterior, the paths
    and the evidence.

    Parameters
    ----------
    target : StepModel, SelfAvoidingWalk or SequentialTarget
        What to grow.
    draws : int
        The number of particles in each chain. With parameters, the number of posterior draws.
    resample : {"adaptive", "always", "never"}
        When to resample between steps. ``"never"`` is plain sequential importance sampling. Use it
        when the proposal steers towards an event that only the last step scores, since resampling
        would undo the steering.
    scheme : {"systematic", "stratified", "residual", "multinomial"}
        How to resample.
    ess_threshold : float
        Adaptive resampling happens when the ESS is below this share of `draws`.
    kill_below : float, optional
        Between steps that do not resample, a particle whose weight is below this share of the mean
        weight is either killed or raised to that level, at random and without bias. Dead particles
        cost no time. Not available with parameters.
    paths : bool
        Whether the result holds whole paths, or only their last step. Filtered means are kept
        either way.
    tolerance, max_evaluations, max_seconds, prior_potentials
        Only with parameters, and then as in `sample`. An evaluation is one filter.
    state_particles : int, optional
        Only with parameters: the number of particles in each filter. By default it is chosen from
        the measured noise of the likelihood.
    chains : int
        The number of independent runs.
    cores : int, optional
        How many chains run at once. The result does not depend on it.
    random_seed : int, sequence of int or Generator, optional
        Makes the result repeatable.
    progressbar : bool
        Whether to show progress.
    var_names : str or sequence of str, optional
        The variables to keep. All by default.
    executor : Executor or dask.distributed.Client, optional
        Runs the chains elsewhere.

    Returns
    -------
    InferenceData or DataTree
        Variables have a ``step`` dimension. A path that stops or dies keeps its last state from
        then on, and for a target that can stop, ``stopping_time`` is the number of steps taken. The
        ``stages`` group has the ESS and log Z after each step, and `filtered_mean` reads the means
        after each step. ``log_evidence`` equals ``log_normalizer``. With parameters there are no
        filtered means, and ``evidence`` also has ``state_particles`` and ``log_likelihood_sd``.

    Raises
    ------
    ValueError
        If every particle dies, or a step returns NaN or a wrong shape. The message names the step.
    MemoryError
        If the result could not fit in memory.

    References
    ----------
    M.-N. Tran, M. Scharth, M. K. Pitt and R. Kohn, *Importance sampling squared for Bayesian
    inference in latent variable models*, https://arxiv.org/abs/1309.3339

    Examples
    --------
    >>> def step(level, y):
    ...     pm.Normal("y", pm.Normal("level", level), observed=y)
    >>> target = pmis.StepModel(step, {"level": 0.0}, data={"y": [1.0, 2.0]})
    >>> fit = pmis.sample_sequential(target, 20_000, random_seed=1, progressbar=False)
    >>> round(pmis.log_evidence(fit).value, 1)
    -3.3
    """
    threshold = 1.0 if ess_threshold == 1 else check_number("ess_threshold", ess_threshold, 0, 1)
    settings = SequentialSettings(
        check_count("draws", draws),
        check_count("chains", chains),
        Resampling(
            check_choice("resample", resample, RESAMPLE_MODES),
            check_choice("scheme", scheme, SCHEMES),
            threshold,
        ),
        None if kill_below is None else check_number("kill_below", kill_below, 0, 1),
        bool(paths),
        _names(var_names),
    )
    budget = checked_budget(max_evaluations, max_seconds)
    if isinstance(target, StepModel) and target._parameters:
        tolerance = check_number("tolerance", tolerance, 0)
        if state_particles is not None:
            state_particles = check_count("state_particles", state_particles, 2)

        @restarts_on_mismatch  # a restart goes on with what is left of the budget
        def with_parameters(model: StepModel) -> Result:
            job, filters = prepare_parameters(model, settings, state_particles, prior_potentials)
            with start_run(chains, cores, random_seed, executor) as run:
                return sample_parameters(job, filters, run, settings.draws, tolerance, budget)

        return with_parameters(target)
    _refuse_without_parameters(
        tolerance=tolerance,
        state_particles=state_particles,
        max_evaluations=max_evaluations,
        max_seconds=max_seconds,
        prior_potentials=prior_potentials or (),
    )
    return _grown(target, settings, cores, random_seed, executor)


@restarts_on_mismatch
def _grown(
    target: StepModel | SelfAvoidingWalk | SequentialTarget,
    settings: SequentialSettings,
    cores: int | None,
    random_seed: RandomSeed,
    executor: Any,
) -> Result:
    """Run a target that has no unknown parameters."""
    resample, scheme = settings.resampling.when, settings.resampling.scheme
    settings.check_memory(0)
    growth, labels, mass = _prepare(target, settings)
    kept = labels.dims if settings.var_names is None else settings.var_names
    check_saving(kept, labels)
    with start_run(settings.chains, cores, random_seed, executor) as run:
        runs = run.map(lambda chain: growth(chain).run())
        rng = run.rng()
    died = [chain.died_at for chain in runs]
    if None not in died:
        raise ZeroWeightsError(_extinction_message(runs))
    normalizer, weighted = pool_lineages([chain.lineage for chain in runs])
    evidence = Evidence(
        "sis" if resample == "never" else "sequential",
        normalizer,
        weighted.chain_log_z,
        mass=mass,
        extra={"effective_ancestors": np.array([chain.lineage.ancestors for chain in runs])},
        attrs={"resample": resample, "scheme": scheme},
    )
    shapes, walk = runs[0].filtered, isinstance(target, SelfAvoidingWalk)
    figures = pool_records([chain.record for chain in runs], [t is not None for t in died])
    data = {name: array.shape[1:] for name, array in {**labels.observed, **labels.constant}.items()}
    return build_result(
        evidence,
        weighted,
        {name: _stacked(runs, name) for name in list(runs[0].values)},
        with_step(labels, data | (shapes if settings.paths and not walk else {})),
        rng=rng,
        stages=[_stages(chain, first=int(walk)) for chain in runs],
        groups={"filtered": filtered_group(figures, shapes, with_step(labels, shapes))},
    )


def _refuse_without_parameters(**options: Any) -> None:
    keywords = inspect.signature(sample_sequential).parameters
    for name, value in options.items():
        if value != keywords[name].default:
            raise ValueError(
                f"{name} applies only to a StepModel with parameters. For this target, `draws` "
                "sets the number of particles, and with it the precision and the time."
            )


def _names(var_names: Any) -> tuple[str, ...] | None:
    if var_names is None:
        return None
    names = tuple(var_names) if np.iterable(var_names) else (var_names,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"var_names must be a name or a list of names, not {var_names!r}.")
    return (var_names,) if isinstance(var_names, str) else names


def _prepare(
    target: Any, settings: SequentialSettings
) -> tuple[Callable[[Chain], Growth], Labels, LogMass]:
    """Return what starts a chain of `target`, and what the result needs to know about it."""
    if isinstance(target, SelfAvoidingWalk):
        return partial(WalkGrowth, target, settings), walk_labels(target), LogMass()
    check_target(target)
    steps = None if target.steps is None else check_count("The target's steps", target.steps)
    growth = partial(ArrayGrowth, target, steps, settings)
    if isinstance(target, StepModel):
        return growth, target._labels, LogMass(improper=target._improper)
    return growth, Labels(), LogMass()


def _extinction_message(runs: Sequence[SequentialRun]) -> str:
    last = max(runs, key=lambda chain: chain.died_at or 0)
    text = (
        f"Every particle died at step {last.died_at} or before: all weights are zero. Use more "
        "draws, or a proposal that stays where the target has density, and check that the step is "
        "possible at all."
    )
    if last.lineage.resampled:
        text += (
            " If the proposal steers towards an event that only a later step scores, resampling "
            'undoes that: use resample="never".'
        )
    return text


def _stacked(runs: Sequence[SequentialRun], name: str) -> Array:
    """Move a variable out of the chains, which may have ended at different steps."""
    joined = joined_paths([chain.values.pop(name) for chain in runs])
    return joined.reshape(len(runs), len(joined) // len(runs), *joined.shape[1:])


def _stages(chain: SequentialRun, first: int) -> list[dict[str, float]]:
    if chain.record is None:
        return []
    rows = zip(*(column.tolist() for column in chain.record[:3]), strict=True)
    return [
        {"step": t, "log_normalizer": log_z, "ess": ess, "resampled": resampled}
        for t, (log_z, ess, resampled) in enumerate(rows, first)
    ]
