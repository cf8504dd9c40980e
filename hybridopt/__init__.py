"""Hybrid bioprocess models: known mass balances, with the unknown kinetics learned from runs.

These names are the whole public API. Each is imported when first used, so that the command line starts fast.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .base.errors import HybridoptError, HybridoptWarning, InputError, SolveError
from .base.version import __version__
from .export import export  # at once, since the function must take the name from its package

if TYPE_CHECKING:
    from .assessment.ensembles import Ensemble, ensemble
    from .assessment.loading import load
    from .assessment.selection import select
    from .assessment.validation import Validation, validate
    from .control.design import optimize
    from .control.plan import Plan
    from .control.problem import Problem
    from .data.read import read_runs
    from .data.runs import Runs
    from .data.starts import correct_starts
    from .export.casadi_function import to_casadi
    from .export.symbolic import to_sympy
    from .learners import MLP, NNPLS, NPLS, PLS, QPLS, RBF, Regression
    from .model.builder import ModelBuilder
    from .model.model import Model
    from .report.pages import write_report
    from .report.plots import plot
    from .training import LM, Adam, Collocation, Direct, ModifiedDirect, Shooting, Staged
    from .training.checking import check
    from .training.fitting import fit
    from .training.lagged import LaggedFit
    from .training.mechanistic import predict, simulate
    from .training.rates import estimate_rates
    from .training.result import Fit

_HOMES = {
    "assessment.ensembles": "Ensemble ensemble",
    "assessment.loading": "load",
    "assessment.selection": "select",
    "assessment.validation": "Validation validate",
    "control.design": "optimize",
    "control.plan": "Plan",
    "control.problem": "Problem",
    "data.read": "read_runs",
    "data.runs": "Runs",
    "data.starts": "correct_starts",
    "export.casadi_function": "to_casadi",
    "export.symbolic": "to_sympy",
    "learners": "MLP NNPLS NPLS PLS QPLS RBF Regression",
    "model.builder": "ModelBuilder",
    "model.model": "Model",
    "report.pages": "write_report",
    "report.plots": "plot",
    "training": "LM Adam Collocation Direct ModifiedDirect Shooting Staged",
    "training.checking": "check",
    "training.fitting": "fit",
    "training.lagged": "LaggedFit",
    "training.mechanistic": "predict simulate",
    "training.rates": "estimate_rates",
    "training.result": "Fit",
}

__all__ = [
    "Model", "ModelBuilder", "Runs", "read_runs", "check", "correct_starts", "simulate", "estimate_rates",
    "MLP", "RBF", "PLS", "QPLS", "NNPLS", "NPLS", "Regression",
    "Shooting", "Collocation", "LM", "Adam", "Direct", "ModifiedDirect", "Staged",
    "fit", "Fit", "LaggedFit", "predict", "load", "ensemble", "Ensemble", "validate", "Validation", "select",
    "Problem", "optimize", "Plan", "export", "to_casadi", "to_sympy", "plot", "write_report",
    "HybridoptError", "InputError", "SolveError", "HybridoptWarning", "__version__",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module 'hybridopt' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
