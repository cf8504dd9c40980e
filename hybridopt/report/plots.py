"""`plot`: one verb for every kind of plot."""

from typing import Literal, get_args

from matplotlib.figure import Figure

from ..base.errors import InputError, unknown
from ..base.records import require
from ..control.plan import Plan
from ..control.proposing.proposal import Proposal
from ..data.read import Data, as_runs
from ..methods.rates import estimate_rates
from ..model.model import Model
from ..results.distilled import Distilled
from ..results.predictor import Predictor, model_for
from ..results.unfitted import as_predictor
from ..results.validation import Validation
from . import agreement, kinetics, trajectories
from .canvas import Canvas, GivenAxes

Subject = Model | Predictor | Plan | Proposal | Validation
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
]


def plot(
    subject: Model | Predictor | Plan | Proposal | Validation,
    data: Data | None = None,
    *,
    kind: Kind = "runs",
    ax: GivenAxes | None = None,
) -> Figure:
    """Plot a fit or a model on some runs, a plan, or a validation.

    subject: a model, a fit of any kind, a plan, a proposal or a validation
    data:    the runs to show; a plan, a proposal, a validation and a history need none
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
             "validation"       each left-out run's WSSE beside the baseline's
    ax:      the axes to draw on: one for each panel, row by row

    Returns the figure. Raises an `InputError` if the subject has no such plot, the runs are missing or the
    number of axes is wrong, and a `SolveError` if a run cannot be simulated.

    Example:
        ho.plot(fit, runs, kind="parity").savefig("parity.png")
    """
    from matplotlib import pyplot

    return drawn(Canvas(pyplot.figure, ax), subject, data, kind)


def drawn(canvas: Canvas, subject: Subject, data: Data | None, kind: str) -> Figure:
    if kind not in get_args(Kind):
        raise unknown("kind of plot", kind, get_args(Kind))
    if isinstance(subject, Plan):
        require(kind == "runs", "a plan has one kind of plot. Leave out kind.")
        trajectories.draw_plan(canvas, subject)
    elif isinstance(subject, Proposal):
        require(kind == "runs", "a proposal has one kind of plot. Leave out kind.")
        trajectories.draw_proposal(canvas, subject)
    elif isinstance(subject, Validation):
        _draw_validation(canvas, subject, data, kind)
    else:
        require(isinstance(subject, Model | Predictor), "plot a model, a fit, a plan or a validation.")
        require(kind != "validation", "this kind of plot needs what `validate` returns.")
        _draw_model(canvas, subject, data, kind)
    return canvas.figure


def _draw_validation(canvas: Canvas, validation: Validation, data: Data | None, kind: str) -> None:
    is_known = kind in ("runs", "parity", "validation")
    require(is_known, "a validation has the plots runs, parity and validation.")
    runs = validation.runs[list(validation.fits)] if data is None else as_runs(data, validation.model)
    for name in runs.names:
        if name not in validation.fits:
            raise unknown("validated run", name, validation.fits)
    if kind == "runs":
        trajectories.draw_runs(canvas, [validation.fits[name] for name in runs.names], runs)
    elif kind == "parity":
        agreement.draw_parity(canvas, validation.model, {"left out": validation.compare()})
    else:
        agreement.draw_validation(canvas, validation)


def _draw_model(canvas: Canvas, subject: Model | Predictor, data: Data | None, kind: str) -> None:
    if kind == "history":
        return agreement.draw_history(canvas, as_predictor(subject))
    if kind == "laws":
        if not isinstance(subject, Distilled):
            raise InputError("this kind of plot needs what `distil` returns.")
        return kinetics.draw_laws(canvas, subject)
    if data is None:
        raise InputError("this plot needs runs. Pass them as the second argument.")
    runs = as_runs(data, subject)
    model = model_for(subject, runs)
    needs_fit = isinstance(subject, Model) and (model.learn or model.variables.lagged)
    if kind == "data" or (kind == "runs" and needs_fit):
        return trajectories.draw_data(canvas, model, runs)
    if kind == "estimated-rates":
        return kinetics.draw_estimated_rates(canvas, model, estimate_rates(model, runs))
    source = as_predictor(subject)
    if kind == "runs":
        trajectories.draw_runs(canvas, [source] * len(runs), runs)
    elif kind == "update":
        trajectories.draw_updates(canvas, source, runs)
    elif kind == "parity":
        parts = agreement.by_role(source, runs)
        agreement.draw_parity(canvas, model, agreement.compared_by_role(source, parts))
    elif kind == "rates":
        kinetics.draw_rates(canvas, source, runs)
    elif kind == "kinetics":
        kinetics.draw_kinetics(canvas, source, runs)
    else:
        kinetics.draw_scores(canvas, source, runs)
