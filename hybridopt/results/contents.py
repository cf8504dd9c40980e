"""What a result has to show beside its predictions. Reports and commands ask this, and not for its class."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from ..data.runs import Run
from ..learners import Regression


class Laws(NamedTuple):
    """As `Distilled` describes them."""

    table: pd.DataFrame
    curves: pd.DataFrame
    error: float
    findings: Sequence[str]


class Contents(NamedTuple):
    """The tables are as `Fit` gives them. One that a result lacks is empty."""

    parameters: pd.DataFrame = pd.DataFrame()
    variation: pd.DataFrame = pd.DataFrame()
    correlation: pd.DataFrame = pd.DataFrame()
    starts: pd.DataFrame = pd.DataFrame()
    start_values: pd.DataFrame = pd.DataFrame()
    history: pd.DataFrame = pd.DataFrame()
    candidates: pd.DataFrame = pd.DataFrame()  # the structures that were tried
    explained: pd.DataFrame = pd.DataFrame()
    discrepancy: str = ""  # what is corrected, in words
    at_bounds: Sequence[str] = ()  # a sentence on each estimate that its bound holds
    left_out: Sequence[str] = ()  # why members are missing
    changes: pd.DataFrame = pd.DataFrame()  # from the fit that it was carried from
    comparison: pd.Series = pd.Series(dtype=float)
    laws: Laws | None = None
    model_text: str = ""  # the file of a model that it found itself
    # A lagged learner, and a run's inputs to it.
    lagged: tuple[Regression, Callable[[Run], pd.DataFrame]] | None = None
