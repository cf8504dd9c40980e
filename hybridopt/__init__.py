"""Hybrid bioprocess models: known mass balances, with the unknown kinetics learned from runs.

These names are the whole public API. Each is imported when first used, so that the command line starts fast.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .base.errors import HybridoptError, HybridoptWarning, InputError, SolveError
from .base.status import Status
from .base.version import __version__
from .export import export  # at once, since the function must take the name from its package

if TYPE_CHECKING:
    from .analysis.characterization import Characterization
    from .analysis.characterize import characterize
    from .analysis.study import Study
    from .analysis.whatif import WhatIf, whatif
    from .assessment.check import check
    from .control.design import optimize
    from .control.plan import Plan
    from .control.problem import Problem
    from .control.proposing.proposal import Proposal
    from .control.proposing.propose import propose
    from .control.trading.front import Front
    from .data.read import read_runs
    from .data.runs import Runs
    from .data.starts import correct_starts
    from .discovery.autofit import autofit
    from .discovery.distilling.distil import distil
    from .discovery.drafting.draft import draft
    from .export.casadi_function import to_casadi
    from .export.symbolic import to_sympy
    from .fitting.ensembles import ensemble
    from .fitting.fit import fit
    from .learners import GP, MLP, NNPLS, NPLS, PLS, QPLS, RBF, Regression
    from .methods import LM, Adam, Collocation, Direct, ModifiedDirect, Shooting, Staged
    from .methods.rates import estimate_rates
    from .model.builder import ModelBuilder
    from .model.model import Model
    from .profiling.profile import profile
    from .report.pages import write_report
    from .report.plots import plot
    from .report.sheet import operator_sheet
    from .results.autofit import AutoFit
    from .results.distilled import Distilled
    from .results.ensemble import Ensemble
    from .results.fit import Fit
    from .results.lagged import LaggedFit
    from .results.loading import load
    from .results.profile import Profile
    from .results.transfer import Transfer
    from .results.unfitted import predict, simulate
    from .results.validation import Validation
    from .transferring.transfer import transfer
    from .validation.selection import select
    from .validation.validation import validate

_HOMES = {
    "analysis.characterization": "Characterization",
    "analysis.characterize": "characterize",
    "analysis.study": "Study",
    "analysis.whatif": "WhatIf whatif",
    "validation.selection": "select",
    "validation.validation": "validate",
    "control.design": "optimize",
    "control.plan": "Plan",
    "control.problem": "Problem",
    "control.proposing.proposal": "Proposal",
    "control.proposing.propose": "propose",
    "control.trading.front": "Front",
    "data.read": "read_runs",
    "data.runs": "Runs",
    "data.starts": "correct_starts",
    "discovery.autofit": "autofit",
    "discovery.distilling.distil": "distil",
    "discovery.drafting.draft": "draft",
    "export.casadi_function": "to_casadi",
    "export.symbolic": "to_sympy",
    "fitting.ensembles": "ensemble",
    "fitting.fit": "fit",
    "learners": "GP MLP NNPLS NPLS PLS QPLS RBF Regression",
    "methods": "LM Adam Collocation Direct ModifiedDirect Shooting Staged",
    "methods.rates": "estimate_rates",
    "model.builder": "ModelBuilder",
    "model.model": "Model",
    "profiling.profile": "profile",
    "results.profile": "Profile",
    "report.pages": "write_report",
    "report.plots": "plot",
    "report.sheet": "operator_sheet",
    "results.autofit": "AutoFit",
    "assessment.check": "check",
    "results.distilled": "Distilled",
    "results.ensemble": "Ensemble",
    "results.fit": "Fit",
    "results.lagged": "LaggedFit",
    "results.loading": "load",
    "results.unfitted": "predict simulate",
    "results.transfer": "Transfer",
    "transferring.transfer": "transfer",
    "results.validation": "Validation",
}

__all__ = [
    "Model", "ModelBuilder", "Runs", "read_runs", "check", "correct_starts", "simulate", "estimate_rates",
    "MLP", "RBF", "GP", "PLS", "QPLS", "NNPLS", "NPLS", "Regression",
    "Shooting", "Collocation", "LM", "Adam", "Direct", "ModifiedDirect", "Staged",
    "fit", "Fit", "LaggedFit", "predict", "load", "ensemble", "Ensemble", "validate", "Validation", "select",
    "draft", "autofit", "AutoFit", "distil", "Distilled", "transfer", "Transfer",
    "Problem", "optimize", "Plan", "propose", "Proposal", "export", "to_casadi", "to_sympy", "plot", "write_report",
    "operator_sheet", "Front",
    "whatif", "WhatIf", "characterize", "Study", "Characterization", "profile", "Profile",
    "HybridoptError", "InputError", "SolveError", "HybridoptWarning", "Status", "__version__",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module 'hybridopt' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
