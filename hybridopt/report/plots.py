"""`plot`: one verb for every kind of plot."""

from typing import TYPE_CHECKING, Literal, get_args

from ..analysis.characterization import Characterization
from ..analysis.whatif import WhatIf
from ..base.errors import InputError, require_known
from ..base.records import require
from ..control.plan import Plan
from ..control.proposing.proposal import Proposal
from ..control.trading.front import Front
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..methods.rates import estimate_rates
from ..model.model import Model
from ..results.predictor import Predictor, model_for, model_of
from ..results.profile import Profile
from ..results.unfitted import as_predictor
from ..results.validation import Validation
from . import agreement, design_space, kinetics, recipes, trajectories, whatif
from .chart import Chart
from .explained import OWN_RATES
from .front_page import front_chart
from .profile import profile_chart

if TYPE_CHECKING:  # a report needs no matplotlib, which takes half a second to import
    from matplotlib.figure import Figure

    from .figure import GivenAxes

Subject = Model | Predictor | Plan | Front | Proposal | Validation | WhatIf | Characterization | Profile
Kind = Literal[
    "runs",
    "data",
    "parity",
    "rates",
    "kinetics",
    "scores",
    "estimated-rates",
    "history",
    "validation",
    "update",
    "laws",
    "sensitivity",
    "effects",
]


def plot(
    subject: Subject,
    data: Data | None = None,
    *,
    kind: Kind = "runs",
    ax: "GivenAxes | None" = None,
) -> "Figure":
    """Plot a fit or a model on some runs, a plan, or a validation.

    subject: a model, a fit of any kind, a plan, a front, a proposal, a validation, a what-if, a characterisation
             or a profile
    data:    the runs to show, for a model or a fit; a history needs none
    kind:    "runs"             predictions and intervals against the measurements; for a plan, the recipe
             "update"           each run's estimate from its measurements so far, and the forecast from there
             "data"             the measurements and signals alone, which is all that an unfitted hybrid can show
             "parity"           predicted against measured
             "rates"            the learned outputs over time
             "kinetics"         the learned outputs against their inputs (for an ensemble, its first member's)
             "laws"             what `distil` found, beside the network; it needs no runs
             "scores"           a PLS learner's output scores against its input scores
             "estimated-rates"  rates from splines through the data, which need no fit
             "history"          the WSSE against the time spent training
             "validation"       each left-out run's WSSE beside the baseline's and the regression's
             "sensitivity"      a characterisation's Sobol indices; by default, it shows its maps
             "effects"          its main effects
    ax:      the axes to draw on: one for each panel, row by row

    Returns the figure. Raises an `InputError` if the subject has no such plot, the runs are missing or the
    number of axes is wrong, and a `SolveError` if a run cannot be simulated.

    Example:
        ho.plot(fit, runs, kind="parity").savefig("parity.png")
    """
    from matplotlib import pyplot

    from .figure import figure_of

    return figure_of(chart_of(subject, data, kind), pyplot.figure, ax)


def chart_of(subject: Subject, data: Data | None, kind: str) -> Chart:
    require_known("kind of plot", [kind], get_args(Kind))
    if isinstance(subject, Front):
        require(kind == "runs", "a front has one kind of plot. Leave out kind, or plot one of its `plans`.")
        return front_chart(subject)
    if isinstance(subject, Plan | Proposal):
        require(kind == "runs", "a plan or a proposal has one kind of plot. Leave out kind.")
        return recipes.plan_chart(subject) if isinstance(subject, Plan) else recipes.proposal_chart(subject)
    if isinstance(subject, Validation):
        return _of_validation(subject, data, kind)
    if isinstance(subject, WhatIf):
        require(kind == "runs", "a what-if has one kind of plot. Leave out kind.")
        return whatif.whatif_chart(subject)
    if isinstance(subject, Profile):
        require(kind == "runs", "a profile has one kind of plot. Leave out kind.")
        return profile_chart(subject)
    if isinstance(subject, Characterization):
        require(
            kind in design_space.CHARTS,
            "a characterisation has its maps, and the plots sensitivity and effects.",
        )
        return design_space.CHARTS[kind](subject)
    require(kind not in ("sensitivity", "effects"), "this kind of plot needs what `characterize` returns.")
    require(isinstance(subject, Model | Predictor), "plot a model, a fit, a plan or a validation.")
    require(kind != "validation", "this kind of plot needs what `validate` returns.")
    if kind == "history":
        return agreement.history_chart(as_predictor(subject))
    if kind == "laws":
        if laws := None if isinstance(subject, Model) else subject.contents.laws:
            return kinetics.laws_chart(model_of(subject), laws)
        raise InputError("this kind of plot needs what `distil` returns.")
    if data is None:
        raise InputError("this plot needs runs. Pass them as the second argument.")
    return _on_runs(subject, as_runs(data, subject), kind)


def _of_validation(validation: Validation, data: Data | None, kind: str) -> Chart:
    is_offered = kind in ("runs", "parity", "validation")
    require(is_offered, "a validation has the plots runs, parity and validation.")
    runs = validation.runs[list(validation.fits)] if data is None else as_runs(data, validation.model)
    require_known("validated run", runs.names, validation.fits)
    if kind == "runs":
        return _predictions([(validation.fits[name], runs[[name]]) for name in runs.names])
    if kind == "parity":
        return agreement.parity_chart(validation.model, {"left out": validation.compare()})
    return agreement.validation_chart(validation)


def _on_runs(subject: Model | Predictor, runs: Runs, kind: str) -> Chart:
    model = model_for(subject, runs)
    needs_fit = isinstance(subject, Model) and (model.learn or model.variables.lagged)
    if kind == "data" or (kind == "runs" and needs_fit):
        return trajectories.data_chart(model, runs)
    if kind == "estimated-rates":
        return kinetics.estimated_rates_chart(model, estimate_rates(model, runs))
    source = as_predictor(subject)
    if kind == "runs":
        return _predictions([(source, runs)])
    if kind == "parity":
        parts = agreement.by_role(source, runs)
        tables = {role: source.compare(own, refined=role == "training") for role, own in parts.items()}
        return agreement.parity_chart(model, tables)
    charts = {
        "update": trajectories.updates_chart,
        "rates": kinetics.rates_chart,
        "kinetics": kinetics.kinetics_chart,
        "scores": kinetics.scores_chart,
    }
    chart = charts[kind](source, runs)
    if kind in ("rates", "kinetics") and source.record.correction:
        for panel in chart.panels:
            panel.title = OWN_RATES
    return chart


def _predictions(parts: list[tuple[Predictor, Runs]]) -> Chart:
    """Each part's runs against its own source."""
    apart = sum(len(runs) for _, runs in parts) <= trajectories.SIDE_BY_SIDE
    shown = [run for source, runs in parts for run in trajectories.shown_runs(source, runs, intervals=apart)]
    source = parts[0][0]
    return trajectories.side_by_side(source, shown) if apart else trajectories.overlaid(source.model, shown)
