"""A design problem as plain, checked data, and its file. docs/optimal-feeding.md describes each key."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from ..base import files, limits
from ..base.errors import located
from ..base.records import EMPTY, Expression, Record, require
from ..model.expressions import parse

FORMAT = 1
_COMPARISON = re.compile(r"(<=|>=|==|[<>=≤≥])")


@dataclass(frozen=True)
class Range(Record):
    _shorthand: ClassVar[tuple[str, ...]] = ("min", "max")
    min: float
    max: float

    def _check(self) -> None:
        require(self.min <= self.max, "min must not be above max.")


@dataclass(frozen=True)
class Control(Range):
    shape: Literal["constant", "linear"] = "constant"
    max_slope: float | None = None  # per unit of time, between neighbouring values
    move_penalty: float | None = None  # times the sum of squared changes

    def _check(self) -> None:
        super()._check()
        require(self.max_slope is None or self.max_slope >= 0, "max_slope must not be negative.")
        require((self.move_penalty or 0) >= 0, "move_penalty must not be negative.")


@dataclass(frozen=True, kw_only=True)
class Boluses(Range):
    time: Sequence[float]

    def _check(self) -> None:
        super()._check()
        require(self.min >= 0, "min must not be negative.")
        require(self.time and (np.diff(self.time) > 0).all(), "time: list one or more rising times.")


@dataclass(frozen=True)
class Profile(Record):
    time: Sequence[float]
    value: Sequence[float]

    def _check(self) -> None:
        require(len(self.time) == len(self.value) > 0, "give as many values as times, and at least one.")
        require((np.diff(self.time) > 0).all(), "time: list rising times.")


@dataclass(frozen=True, kw_only=True)
class Problem(Record):
    """What to optimise, by which decisions and under which constraints. Its fields are the file's keys."""

    maximize: Expression | None = None
    minimize: Expression | None = None
    horizon: float | tuple[float, float]
    intervals: int = 20
    subject_to: Sequence[str] = ()
    at_end: Sequence[str] = ()
    risk: float = 1.0
    stay_near_data: bool = True
    margin: float = 0.0
    controls: Mapping[str, Control] = EMPTY
    boluses: Mapping[str, Boluses] = EMPTY
    initial: Mapping[str, Range | float] = EMPTY
    inputs: Mapping[str, Profile | float] = EMPTY
    samples: Profile | None = None

    @classmethod
    def load(cls, path: files.PathLike) -> "Problem":
        with located(str(path)):
            return cls._parse(files.versioned(files.read_toml(path), FORMAT))

    @classmethod
    def from_toml(cls, text: str) -> "Problem":
        return cls._parse(files.versioned(files.parse_toml(text), FORMAT))

    def to_toml(self) -> str:
        return files.toml_text(self._plain())

    def save(self, path: files.PathLike) -> None:
        files.write(path, self.to_toml())

    @property
    def objective(self) -> str:
        return self.maximize or self.minimize or ""

    @property
    def horizon_range(self) -> tuple[float, float]:
        return self.horizon if isinstance(self.horizon, tuple) else (self.horizon, self.horizon)

    def _check(self) -> None:
        require((self.maximize is None) != (self.minimize is None), "give either maximize or minimize.")
        with located("maximize" if self.minimize is None else "minimize"):
            parse(self.objective)
        require(
            0 < self.horizon_range[0] <= self.horizon_range[1],
            "horizon: give a positive time, or [min, max].",
        )
        require(self.intervals >= 1, "intervals must be at least 1.")
        limits.check(self.intervals, limits.CONTROL_INTERVALS, "intervals", "Use fewer.")
        require(self.risk >= 0 and self.margin >= 0, "risk and margin must not be negative.")
        require(not self.samples or min(self.samples.value) >= 0, "samples: a volume is negative.")
        for key in ("subject_to", "at_end"):
            for text in getattr(self, key):
                with located(key):
                    equality = any(equal for _, _, equal in comparisons(text))
                    require(key == "at_end" or not equality, f"'{text}' cannot hold at all times. Use <=.")
        for name in self.controls.keys() & self.inputs.keys():
            require(False, f"'{name}' is under both controls and inputs. Keep one.")
        ranges = [entry for entry in self.initial.values() if isinstance(entry, Range)]
        require(
            self.controls or self.boluses or ranges or self.horizon_range[0] < self.horizon_range[1],
            "there is nothing to decide. Add [controls], [boluses], a range in [initial] or of the horizon.",
        )


def comparisons(text: str) -> list[tuple[str, str, bool]]:
    """A constraint such as `0 <= S <= 60` as its pairs (smaller side, larger side, whether equal)."""
    parts = _COMPARISON.split(text)
    require(len(parts) > 1, f"'{text[:80]}' compares nothing. Write it like 'S <= 60'.")
    found = []
    for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2]):
        parse(left), parse(right)
        found.append((right, left, False) if sign[0] in ">≥" else (left, right, sign[0] == "="))
    return found
