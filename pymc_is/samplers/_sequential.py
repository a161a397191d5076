"""Sequential importance sampling and SMC on a growing state."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_is._checks import check_choice, check_count, check_number
from pymc_is._compat._arviz import Result
from pymc_is._compat._labels import axis_names
from pymc_is.core._protocols import Array, Chain, Labels
from pymc_is.core.errors._genealogy import pool_lineages
from pymc_is.core.smc._engine import RESAMPLE_MODES, Resampling
from pymc_is.core.weights._log_weights import ZeroWeightsError
from pymc_is.core.weights._resampling import SCHEMES
from pymc_is.results._build import build_result
from pymc_is.results._dataset import check_saving
from pymc_is.results._evidence import Evidence, LogMass
from pymc_is.results._filtered import filtered_group
from pymc_is.runtime._run import RandomSeed, start_run
from pymc_is.sequential._arrays import ArrayGrowth
from pymc_is.sequential._growth import Growth, SequentialRun, SequentialSettings
from pymc_is.sequential._protocol import SequentialTarget, check_target
from pymc_is.sequential._record import pool_records
from pymc_is.sequential.step_model._model import StepModel
from pymc_is.sequential.walks._walk import SelfAvoidingWalk, WalkGrowth, walk_labels


def sample_sequential(
    target: StepModel | SelfAvoidingWalk | SequentialTarget,
    draws: int = 2000,
    *,
    resample: str = "adaptive",
    scheme: str = "systematic",
    ess_threshold: float = 0.5,
    kill_below: float | None = None,
    paths: bool = True,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    var_names: str | Sequence[str] | None = None,
    executor: Any = None,
) -> Result:
    """Grow weighted paths one step at a time: a particle filter, a rare event, or a count.

    The estimate of Z is unbiased with every choice of the options.

    Parameters
    ----------
    target : StepModel, SelfAvoidingWalk or SequentialTarget
        What to grow.
    draws : int
        The number of particles in each chain.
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
        cost no time.
    paths : bool
        Whether the result holds whole paths, or only their last step. Filtered means are kept
        either way.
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
        after each step. ``log_evidence`` equals ``log_normalizer``.

    Raises
    ------
    ValueError
        If every particle dies, or a step returns NaN or a wrong shape. The message names the step.
    MemoryError
        If the result could not fit in memory.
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
    settings.check_memory(0)
    growth, labels, mass = _prepare(target, settings)
    kept = labels.dims if settings.var_names is None else settings.var_names
    check_saving(kept, labels)
    with start_run(chains, cores, random_seed, progressbar, executor) as run:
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
        {name: _stack(runs, name) for name in list(runs[0].values)},
        _with_step(labels, data | (shapes if settings.paths and not walk else {})),
        rng=rng,
        stages=[_stages(chain, first=int(walk)) for chain in runs],
        groups={"filtered": filtered_group(figures, shapes, _with_step(labels, shapes))},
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


def _stack(runs: Sequence[SequentialRun], name: str) -> Array:
    """Move a variable out of the chains. Paths of chains that ended early keep their last state."""
    parts = [chain.values.pop(name) for chain in runs]
    shape = max(part.shape for part in parts)
    stacked = np.empty((len(parts), *shape), np.result_type(*parts))
    for row in stacked[::-1]:
        part = parts.pop()
        if part.shape == shape:
            row[:] = part
        else:
            row[:, : part.shape[1]], row[:, part.shape[1] :] = part, part[:, -1:]
    return stacked


def _with_step(labels: Labels, shapes: Mapping[str, tuple[int, ...]]) -> Labels:
    """Put the step in front of the dimensions of these variables."""
    dims = dict(labels.dims)
    for name, shape in shapes.items():
        dims[name] = ("step", *axis_names(name, dims.get(name), len(shape)))
    return labels._replace(dims=dims)


def _stages(chain: SequentialRun, first: int) -> list[dict[str, float]]:
    if chain.record is None:
        return []
    rows = zip(*(column.tolist() for column in chain.record[:3]), strict=True)
    return [
        {"step": t, "log_normalizer": log_z, "ess": ess, "resampled": resampled}
        for t, (log_z, ess, resampled) in enumerate(rows, first)
    ]
