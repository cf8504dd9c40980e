"""What a user can say about a table when it does not speak for itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from ..base.records import EMPTY, Record, require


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
    """The options of `read_runs`, which describes them."""

    columns: Mapping[str, Column] = EMPTY
    sheets: Sequence[str] = ()
    run_name: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    time_format: str | None = None
    encoding: str | None = None
    header: Sequence[str] = ()

    def source(self, name: str) -> str | None:
        return self.columns[name].column if name in self.columns else None
