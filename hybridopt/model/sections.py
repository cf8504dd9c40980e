"""The sections of a model file, before they are checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..base.records import EMPTY, Expression, Record
from ..data.options import Column
from . import parts


@dataclass(frozen=True, kw_only=True, repr=False)
class Sections(Record):
    """The fields of a `Model`. docs/model.md describes each."""

    name: str = "model"
    time_unit: str | None = None
    log_tolerance: float | None = None
    volume: parts.Volume | None = None
    species: Mapping[str, parts.Species] = EMPTY
    states: Mapping[str, parts.State] = EMPTY
    inputs: Mapping[str, parts.Input] = EMPTY
    feeds: Mapping[str, parts.Feed] = EMPTY
    outflows: Mapping[str, parts.Outflow] = EMPTY
    gas: Mapping[str, parts.Gas] = EMPTY
    parameters: Mapping[str, parts.Parameter] = EMPTY
    define: Mapping[str, Expression] = EMPTY
    learn: Mapping[str, parts.Learned] = EMPTY
    reactions: Sequence[parts.Reaction] = ()
    events: Sequence[parts.Reset] = ()
    observe: Mapping[str, parts.Observation] = EMPTY
    harvest: Mapping[str, parts.Harvest] = EMPTY
    discrepancy: Sequence[str] = ()
    parallel: parts.Lagged | None = None
    reference: parts.Lagged | None = None
    columns: Mapping[str, Column] = EMPTY
