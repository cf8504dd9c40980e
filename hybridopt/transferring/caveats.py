"""What the new runs cannot show: as warnings, and as sentences for the result's message."""

from collections.abc import Sequence

from ..base.errors import listed, warn
from ..base.records import require
from ..model.experiment import Experiment
from ..results.ensemble import EnsembleRecord
from ..results.fit import FitRecord
from ..results.transfer import Way
from ..uncertainty.identity import training_run
from .trials import Trials


def measured(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Any other would count as a run to learn from, or to be tested on."""
    kept = [run for run in experiments if (~run.measurements.opening).any()]
    require(kept, "the new runs hold no measurement after their start. Check the column names.")
    if empty := [repr(run.name) for run in experiments if run.measurements.opening.all()]:
        warn(f"the transfer leaves out {listed(empty)}, with no measurement after the start.")
    return kept


def warn_of_old_runs(old: FitRecord | EnsembleRecord, experiments: Sequence[Experiment]) -> None:
    """A fit without identities knows only names, which a new run may well bear."""
    seen = [
        repr(run.name)
        for run in experiments
        if old.identities and training_run(run, old.runs, old.identities) is not None
    ]
    if seen:
        warn(
            f"the old fit was trained on {listed(seen)}, so those readings count twice, and the left-out errors are "
            "too low. Give only new runs, or transfer a fit that has seen none of them."
        )


def variables_lacking(trials: Trials, way: Way) -> str:
    read = set(trials.readings.variable[~trials.readings.measured.opening])
    names = listed(name for j, name in enumerate(trials.base.model.observe) if j not in read)
    outcome = "the result is not fitted to any" if way == "alone" else "the old fit stands in"
    return f" The new runs have no readings of {names}, so {outcome}." * bool(names)


def labels_lacking(trials: Trials, way: Way) -> str:
    """The old fit's categories and groups of which a fit of the new runs alone knows nothing."""
    if way not in ("mixed", "alone"):
        return ""
    variables = trials.base.model.variables
    held = {
        name
        for run in trials.base.experiments
        for name, signal in zip(variables.signals, run.signals)
        if signal.before or signal.value.any()
    }
    unseen = {grouping.unseen for grouping in variables.groupings.values()}
    labels = listed(
        f"{column} '{label}'"
        for column, indicators in variables.categories.items()
        for name, label in indicators.items()
        if name not in held | unseen
    )
    return (
        f" The fit of the new runs alone has not seen {labels}, so do not use the result for those."
        * bool(labels)
    )
