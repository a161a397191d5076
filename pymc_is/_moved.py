"""Former homes of what users may have pickled. A pickle names the module that defined a thing."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODULES = {
    "core._estimate": "core.errors._estimate",
    "core._labels": "core._protocols",
    "core._weights": "core.weights._log_weights",
    "model.batch": "compiler",
    "model.batch._function": "compiler._function",
    "samplers._comparing": "tools._compare_proposals",
    "samplers._integrate": "tools._integrate",
    "samplers._predictive": "tools._average_predictions",
    "samplers._tuning": "tools._tune_proposal",
    "selection._problem": "selection.linear._regression_problem",
    "selection._regression": "selection.linear._regression",
    "selection._table": "selection._design_matrix",
    "selection.linear._problem": "selection.linear._regression_problem",
    "sequential._step_graph": "sequential.step_model._graph",
    "sequential._step_model": "sequential.step_model._model",
    "sequential._walk": "sequential.walks._walk",
}
_RENAMED = {
    "selection._problem": {"Mixture": "HyperpriorOnG", "Problem": "RegressionProblem"},
    "selection.linear._problem": {"Problem": "RegressionProblem"},
}


class _FormerModules:
    """Imports each former module as one that forwards to the present one."""

    def find_spec(self: Any, name: str, *_: Any) -> ModuleSpec | None:
        is_ours = name.startswith("pymc_is.") and name.removeprefix("pymc_is.") in _MODULES
        return ModuleSpec(name, self, is_package=True) if is_ours else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("pymc_is.")
        new = import_module(f"pymc_is.{_MODULES[old]}")
        names = _RENAMED.get(old, {})
        vars(module)["__getattr__"] = lambda name: getattr(new, names.get(name) or name)


sys.meta_path.append(_FormerModules())
