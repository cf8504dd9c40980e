"""The discrepancy that a model file asks for, with a word on what became of it."""

from collections.abc import Sequence
from dataclasses import replace

from ..base.errors import listed, warn
from ..model.experiment import Experiment
from ..model.model import Model
from .discrepancy import Fitted, with_discrepancy


def corrected_as_asked(record: Fitted, experiments: Sequence[Experiment]) -> Fitted:
    """As `with_discrepancy`. The message says the outcome, and a warning names what the runs cannot judge."""
    model = record.model
    scarce = [name for name in model.discrepancy if _runs_with(name, model, experiments) < 2]
    if scarce:
        warn(
            f"discrepancy: {listed(scarce)} gets no correction, since one is judged on left-out runs, and fewer than "
            "two runs have readings of it after their start. Add runs."
        )
    if len(scarce) == len(model.discrepancy):
        return record
    record = with_discrepancy(record, experiments)
    assert record.discrepancy
    return replace(record, message=f"{record.message} {record.discrepancy.summary()}")


def _runs_with(name: str, model: Model, experiments: Sequence[Experiment]) -> int:
    variable = list(model.observe).index(name)
    times = ((run.measurements.time[run.measurements.variable == variable], run) for run in experiments)
    return sum(bool((own > run.start_time).any()) for own, run in times)
