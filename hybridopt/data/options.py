"""What a user can say about a table when it does not speak for itself."""

import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from ..base.errors import InputError
from ..base.records import EMPTY, Record, require

STRUCTURE = ("time", "run", "time_zero")  # names under `columns` that say how a table is read


@dataclass(frozen=True)
class Column(Record):
    """Where a model's variable is in a table. A `factor` replaces any conversion by the header's unit."""

    _shorthand: ClassVar[tuple[str, ...]] = ("column",)
    column: str
    factor: float | None = None
    unit: str | None = None

    def _check(self) -> None:
        require(self.factor != 0, "factor must not be 0.")
        require(self.factor is None or self.unit is None, "give a factor or a unit, not both.")


@dataclass(frozen=True)
class Options(Record):
    """The options of `read_runs`, which describes them, and the names of the model's `variables`."""

    columns: Mapping[str, Column] = EMPTY
    sheets: Sequence[str] = ()
    run_name: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    time_format: str | None = None
    encoding: str | None = None
    header: Sequence[str] = ()
    time_zone: str | None = None
    variables: Sequence[str] = ()

    def _check(self) -> None:
        if self.time_zone is not None:
            try:
                zoneinfo.ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError):
                raise InputError(
                    f"time_zone: '{self.time_zone[:60]}' is not known. Write it like Europe/Berlin, or UTC."
                ) from None

    def source(self, name: str) -> str | None:
        return self.columns[name].column if name in self.columns else None
