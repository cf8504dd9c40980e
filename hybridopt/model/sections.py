"""The sections of a model file, before they are checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..base.records import EMPTY, Expression, Record
from ..data.options import Column
from .parts import (
    Feed,
    Gas,
    Input,
    Lagged,
    Learned,
    Observation,
    Outflow,
    Parameter,
    Reaction,
    Species,
    State,
    Volume,
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Sections(Record):
    """The fields of a `Model`. docs/model.md describes each."""

    name: str = "model"
    time_unit: str | None = None
    log_tolerance: float | None = None
    volume: Volume | None = None
    species: Mapping[str, Species] = EMPTY
    states: Mapping[str, State] = EMPTY
    inputs: Mapping[str, Input] = EMPTY
    feeds: Mapping[str, Feed] = EMPTY
    outflows: Mapping[str, Outflow] = EMPTY
    gas: Mapping[str, Gas] = EMPTY
    parameters: Mapping[str, Parameter] = EMPTY
    define: Mapping[str, Expression] = EMPTY
    learn: Mapping[str, Learned] = EMPTY
    reactions: Sequence[Reaction] = ()
    observe: Mapping[str, Observation] = EMPTY
    parallel: Lagged | None = None
    reference: Lagged | None = None
    columns: Mapping[str, Column] = EMPTY
