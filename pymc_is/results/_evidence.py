"""The `evidence` group: how both constants and the verdict are written, and read back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_is._compat._arviz import Result, to_groups
from pymc_is._version import __version__
from pymc_is.core._protocols import Array
from pymc_is.core.errors._codes import codes_of
from pymc_is.core.errors._estimate import Estimate, difference, with_problems

FORMAT_VERSION = 1


@dataclass(frozen=True)
class LogMass:
    """The log mass of the prior, or why there is none.

    If `improper` names variables, `log_mass` covers the others. `refusal` is a sentence. The prior
    holds the `potentials`, and `cautions` are sentences on what may mislead in a Bayes factor.
    """

    log_mass: Estimate = Estimate(0.0, 0.0)
    improper: tuple[str, ...] = ()
    refusal: str | None = None
    potentials: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


@dataclass(frozen=True)
class Evidence:
    """What a sampler found out about the constants.

    Attributes
    ----------
    method : str
        The name of what ran.
    normalizer : Estimate
        Log Z. Its problems also condemn self-normalised expectations, but not plain ones.
    chain_log_z : (chain,) ndarray
        Each chain's own log Z.
    problems : tuple of str
        Faults of the run that condemn every estimate from it.
    mass : Mass
        What separates log Z from the log evidence.
    normalized : bool
        False if the proposal was not normalised, so that `normalizer` is only a ratio.
    extra : dict
        Further variables of the group: scalars, or ``(chain,)`` arrays.
    attrs : dict
        Further attributes: strings and ordinary numbers only.
    """

    method: str
    normalizer: Estimate
    chain_log_z: Array
    problems: tuple[str, ...] = ()
    mass: LogMass = LogMass()
    normalized: bool = True
    extra: Mapping[str, Any] = field(default_factory=dict)
    attrs: Mapping[str, str | float] = field(default_factory=dict)

    @property
    def all_problems(self) -> tuple[str, ...]:
        """Every problem of the run, each once."""
        return with_problems(self.normalizer, self.problems + self.mass.log_mass.problems).problems

    @property
    def has_evidence(self) -> bool:
        """Whether the log evidence exists."""
        return self.normalized and not self.mass.improper and self.mass.refusal is None


def evidence_group(found: Evidence) -> xr.Dataset:
    """Lay out the group. A constant that does not exist is NaN."""
    z, mass, missing = found.normalizer, found.mass, Estimate(math.nan, math.nan)
    constants = {
        "log_normalizer": z if found.normalized else missing,
        "log_evidence": difference(z, mass.log_mass) if found.has_evidence else missing,
        "log_prior_mass": missing if mass.refusal else mass.log_mass,
    }
    if not found.normalized:
        constants["log_normalizer_ratio"] = z
    data: dict[str, Any] = {}
    for name, estimate in constants.items():
        data |= {name: float(estimate.value), f"{name}_se": float(estimate.se)}
    data |= {
        "dof": float(z.dof),
        "log_prior_mass_dof": float(mass.log_mass.dof),
        "draws": int(z.draws),
        "ess": float(z.ess),
        "efficiency": z.ess / z.draws if z.draws else math.nan,
        "weight_cv": math.sqrt(max(z.draws / z.ess - 1, 0)) if z.draws and z.ess else math.nan,
        "pareto_k": float(z.pareto_k),
        "reliable": not found.all_problems,
        "chain_log_normalizer": np.where(found.normalized, found.chain_log_z, np.nan),
        **found.extra,
    }
    attrs = {
        "method": found.method,
        "format_version": FORMAT_VERSION,
        "inference_library": "pymc_is",
        "inference_library_version": __version__,
        "problems": _joined(found.all_problems),
        "problem_codes": _joined(codes_of(found.all_problems)),
        "run_problems": _joined(found.problems),
        "prior_mass_problems": _joined(mass.log_mass.problems),
        "improper_priors": _joined(mass.improper),
        "prior_mass_refusal": mass.refusal or "",
        "prior_potentials": _joined(mass.potentials),
        "prior_cautions": _joined(mass.cautions),
        **found.attrs,
    }
    return xr.Dataset(
        {name: ("chain", v) if np.ndim(v) else v for name, v in data.items()},
        coords={"chain": np.arange(len(found.chain_log_z))},
        attrs=attrs,
    )


def read_evidence(idata: Result, argument: str = "idata") -> Evidence:
    """Read the group back, from a fresh result or a loaded one. `extra` and `attrs` stay empty."""
    group = to_groups(idata, argument).get("evidence")
    if group is None or "format_version" not in group.attrs:
        raise ValueError(
            f"{argument} has no evidence: it did not come from a pymc_is sampler. For a pm.sample "
            "trace, pymc_is.sample_bridge(trace, model=model) adds it."
        )
    version = int(group.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{argument} has result format {version}, and pymc_is {__version__} reads formats up "
            f"to {FORMAT_VERSION}. Upgrade pymc_is."
        )

    def number(name: str) -> float:
        return float(group[name].values)

    def lines(name: str) -> tuple[str, ...]:
        return tuple(line for line in _text(group, name).split("\n") if line)

    normalized = "log_normalizer_ratio" not in group
    name = "log_normalizer" if normalized else "log_normalizer_ratio"
    others = lines("run_problems") + lines("prior_mass_problems")
    z = Estimate(
        number(name),
        number(f"{name}_se"),
        number("ess"),
        tuple(problem for problem in lines("problems") if problem not in others),
        dof=number("dof"),
        pareto_k=number("pareto_k"),
        draws=int(group["draws"].values),
    )
    log_mass = Estimate(
        number("log_prior_mass"),
        number("log_prior_mass_se"),
        problems=lines("prior_mass_problems"),
        dof=number("log_prior_mass_dof"),
    )
    refusal = _text(group, "prior_mass_refusal") or None
    about_prior = [
        lines(x) if x in group.attrs else () for x in ("prior_potentials", "prior_cautions")
    ]
    details = {key: number(key) for key in ("efficiency", "weight_cv")}
    return Evidence(
        _text(group, "method"),
        replace(z, details=details),
        group["chain_log_normalizer"].values,
        lines("run_problems"),
        LogMass(log_mass, lines("improper_priors"), refusal, *about_prior),
        normalized,
    )


def _joined(lines: Sequence[str]) -> str:
    return "\n".join(line.replace("\n", " ") for line in lines)


def _text(group: xr.Dataset, name: str) -> str:
    value = group.attrs[name]  # some netCDF engines load an empty string as an empty array
    return value if isinstance(value, str) else "".join(map(str, np.ravel(value)))
