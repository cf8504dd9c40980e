"""The entries of a problem that say what may be decided. docs/optimal-feeding.md describes each key."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import listed
from ..base.records import Array, Record, require

Form = Literal["free", "constant", "ramp", "exponential", "one step", "two steps"]
_ROUNDING = 1e-9  # of the time between repeats


@dataclass(frozen=True)
class Range(Record):
    _shorthand: ClassVar[tuple[str, ...]] = ("min", "max")
    min: float
    max: float
    resolution: float | None = field(default=None, kw_only=True)  # the value is a multiple of it
    smallest: float | None = field(default=None, kw_only=True)  # the value is zero, or at least this

    @property
    def range(self) -> "Range":
        """Without the keys that a control or a bolus adds."""
        return Range(self.min, self.max, resolution=self.resolution, smallest=self.smallest)

    def _check(self) -> None:
        require(self.min <= self.max, "min must not be above max.")
        require(self.resolution is None or self.resolution > 0, "resolution must be positive.")
        if self.smallest is not None:
            require(self.min >= 0, "smallest is for what cannot be negative. Raise min to 0.")
            require(0 <= self.smallest <= self.max, "smallest must be from 0 to max.")
        if self.resolution and self.min < self.max:
            least = max(self.min, self.smallest or self.min) / self.resolution
            has_multiple = np.ceil(least - _ROUNDING) <= self.max / self.resolution + _ROUNDING
            is_fine = self.resolution <= max(self.max, -self.min)
            require(has_multiple and is_fine, "no multiple of resolution lies in the range. Use a finer one.")


@dataclass(frozen=True)
class Control(Range):
    shape: Literal["constant", "linear"] = "constant"  # within an interval of a free form
    max_slope: float | None = None  # per unit of time, between neighbouring values
    move_penalty: float | None = None  # times the sum of squared changes
    integer: bool = False  # known only so that it can be refused with the reason
    form: Form = "free"
    step_between: tuple[float, float] | None = None

    @property
    def steps(self) -> int:
        """Of those whose times are decided."""
        return {"one step": 1, "two steps": 2}.get(self.form, 0)

    @property
    def keys_of_change(self) -> list[str]:
        """The given keys that say how it changes over the run."""
        given = {
            "shape": self.shape != "constant",
            "max_slope": self.max_slope is not None,
            "move_penalty": self.move_penalty is not None,
            "form": self.form not in ("free", "constant"),
        }
        return [key for key, is_given in given.items() if is_given]

    def _check(self) -> None:
        super()._check()
        require(not self.integer, "whole numbers cannot be decided by that key. Give resolution = 1.")
        require(self.max_slope is None or self.max_slope >= 0, "max_slope must not be negative.")
        require((self.move_penalty or 0) >= 0, "move_penalty must not be negative.")
        allowed = ("form", "max_slope") if self.form in ("constant", "ramp") else ("form",)
        clashing = listed(key for key in self.keys_of_change if key not in allowed)
        require(
            self.form == "free" or not clashing, f"the form '{self.form}' takes no {clashing}. Remove one."
        )
        require(
            self.form != "exponential" or self.min >= 0 < self.max,
            "an exponential needs min >= 0 and max > 0.",
        )
        if self.step_between:
            require(self.steps, 'step_between needs form = "one step" or "two steps".')
            require(
                0 <= self.step_between[0] <= self.step_between[1], "step_between: give [earliest, latest]."
            )
            require(self.steps == 1 or np.ptp(self.step_between), "step_between: two steps need a range.")


@dataclass(frozen=True, kw_only=True)
class Occasions(Record):
    """When something is done: at each `time`, or `every` so often from the `first` time to the `last`."""

    time: Sequence[float] = ()
    every: float | None = None
    first: float | tuple[float, float] | None = None
    last: float | None = None
    form: Literal["free", "constant"] | None = None

    @property
    def is_constant(self) -> bool:
        """Whether one decision serves all occasions."""
        return self.form == "constant" or (self.form is None and self.every is not None)

    @property
    def firsts(self) -> Array:
        """The times at which a repeated one may begin. They lie `every` apart."""
        assert self.every
        earliest, latest = np.broadcast_to(self.every if self.first is None else self.first, 2)
        return _repeated(earliest, latest, self.every)

    def times(self, first: float | None, end: float) -> Array:
        """Repeats stop before the `end`."""
        if not self.every:
            return np.array(self.time)
        last = min(end - 2 * _ROUNDING * self.every, np.inf if self.last is None else self.last)
        return _repeated(self.firsts[0] if first is None else first, last, self.every)

    def _check_times(self) -> None:
        if self.every is None:
            require(self.first is None and self.last is None, "first and last go with every. Add it.")
            is_rising = self.time and (np.diff(self.time) > 0).all()
            require(is_rising, "time: list one or more rising times, or give every.")
            return
        require(not self.time, "time lists the times, and every repeats. Keep one.")
        require(self.every > 0, "every must be positive.")
        require(
            len(self.firsts) and self.firsts[0] >= 0, "first: give a time from 0 on, or [earliest, latest]."
        )
        require(self.last is None or self.firsts[-1] <= self.last, "last must not be before first.")


def _repeated(first: float, last: float, every: float) -> Array:
    count = np.floor((last - first) / every + _ROUNDING) + 1
    limits.check(count, limits.CONTROL_INTERVALS, "the number of repeats", "Raise every.")
    return tidy(first + every * np.arange(count))


def tidy(values: Array, digits: int = 12) -> Array:
    """Without the last digits, which only arithmetic has left: 50.4, and not 50.400000000000006."""
    return np.char.mod(f"%.{digits}g", np.asarray(values, float)).astype(float) + 0.0


@dataclass(frozen=True, kw_only=True)
class Boluses(Occasions, Range):
    per: str | None = (
        None  # the volume or a species: `min` and `max` are then per volume, or per amount of it
    )

    def _check(self) -> None:
        super()._check()
        require(self.min >= 0, "min must not be negative.")
        self._check_times()


@dataclass(frozen=True, kw_only=True)
class TopUp(Occasions):
    species: str
    to: Range | float
    below: float | None = None

    @property
    def range(self) -> Range:
        return self.to if isinstance(self.to, Range) else Range(self.to, self.to)

    def _check(self) -> None:
        self._check_times()
        require(self.range.min > 0, "to must be positive.")
        require(
            0 < (self.range.min if self.below is None else self.below) <= self.range.min,
            "below must be positive, and not above the lowest target in to.",
        )


class Dose(NamedTuple):
    """Boluses or top-ups, with the role of the recipe's column that holds their size or their target."""

    flow: str
    role: str
    entry: Boluses | TopUp

    @property
    def column(self) -> str:
        return f"{self.flow}_{self.role}"


@dataclass(frozen=True)
class Profile(Record):
    time: Sequence[float]
    value: Sequence[float]

    def _check(self) -> None:
        require(len(self.time) == len(self.value) > 0, "give as many values as times, and at least one.")
        require((np.diff(self.time) > 0).all(), "time: list rising times.")
