"""A design problem as plain, checked data, and its file. docs/optimal-feeding.md describes each key."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from ..base import files, limits
from ..base.errors import located
from ..base.records import EMPTY, Expression, Record, parse, plain, require
from ..model import expressions

FORMAT = 1
_SIGN_OR_BRACKET = re.compile(r"<=|>=|==|!=|[<>=≤≥()]")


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
    integer: bool = False  # known only so that it can be refused with the reason

    @property
    def keys_of_change(self) -> list[str]:
        """The given keys that say how it changes over the run."""
        given = {
            "shape": self.shape != "constant",
            "max_slope": self.max_slope is not None,
            "move_penalty": self.move_penalty is not None,
        }
        return [key for key, is_given in given.items() if is_given]

    def _check(self) -> None:
        super()._check()
        require(
            not self.integer,
            "whole numbers cannot be decided. Solve once for each value, with min and max both set to it.",
        )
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
    """What to optimise, by which decisions and under which constraints. Its fields are the file's keys.

    maximize:       an expression at the final time, which may hold `integral(...)`
    minimize:       likewise; give one of the two
    horizon:        the final time, or (min, max) to have it chosen
    intervals:      into how many pieces the controls are cut
    subject_to:     constraints that hold at all times, such as "S <= 60"
    at_end:         constraints at the final time, which may be equalities
    risk:           how many standard deviations of the objective count against it, and how many of the
                    run-to-run variation are kept from each inequality
    stay_near_data: make it costly for a learner's inputs to leave the region of the training runs
    margin:         how far to widen that region
    controls:       feed or input -> (min, max), or a dict that adds shape, max_slope or move_penalty;
                    parameter -> (min, max), for one value over the whole run
    boluses:        feed -> a dict of the times (`time`) and each volume's `min` and `max`
    initial:        state or parameter -> its start value, or (min, max) to have it chosen
    inputs:         feed or input -> its given value, or a dict of the lists `time` and `value`
    samples:        the volumes withdrawn, as a dict of the lists `time` and `value`

    Raises an `InputError` for a bad value, or if there is nothing to decide. The names are checked against
    the model by `optimize`.

    Example:
        ho.Problem(maximize="X*V", horizon=8, controls={"F": (0, 0.05)}, subject_to=["S <= 20"])
    """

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
    inputs: Mapping[str, Profile | float | str] = EMPTY
    samples: Profile | None = None

    @classmethod
    def load(cls, path: files.PathLike) -> "Problem":
        """Read a problem file. Raises an `InputError` that names the file and what is wrong in it."""
        with located(str(path)):
            return parse(cls, files.versioned(files.read_toml(path), FORMAT))

    @classmethod
    def from_toml(cls, text: str) -> "Problem":
        """As `load`, from the text of a problem file."""
        return parse(cls, files.versioned(files.parse_toml(text), FORMAT))

    def to_toml(self) -> str:
        """The text of its problem file."""
        return files.toml_text(plain(self))

    def save(self, path: files.PathLike) -> None:
        """Write its problem file. Raises an `InputError` if it cannot."""
        files.write(path, self.to_toml())

    @property
    def objective(self) -> str:
        """The expression that is maximised or minimised."""
        return self.maximize or self.minimize or ""

    @property
    def horizon_range(self) -> tuple[float, float]:
        """The earliest and the latest final time, which are the same if it is fixed."""
        return self.horizon if isinstance(self.horizon, tuple) else (self.horizon, self.horizon)

    def _check(self) -> None:
        require((self.maximize is None) != (self.minimize is None), "give either maximize or minimize.")
        with located("maximize" if self.minimize is None else "minimize"):
            expressions.parse(self.objective)
        earliest, latest = self.horizon_range
        require(0 < earliest <= latest, "horizon: give a positive time, or [min, max].")
        require(self.intervals >= 1, "intervals must be at least 1.")
        limits.check(self.intervals, limits.CONTROL_INTERVALS, "intervals", "Use fewer.")
        require(self.risk >= 0 and self.margin >= 0, "risk and margin must not be negative.")
        require(not self.samples or min(self.samples.value) >= 0, "samples: a volume is negative.")
        for key, constraints in (("subject_to", self.subject_to), ("at_end", self.at_end)):
            for text in constraints:
                with located(key):
                    equality = any(equal for _, _, equal in comparisons(text))
                    require(key == "at_end" or not equality, f"'{text}' cannot hold at all times. Use <=.")
        for name in self.controls:
            require(name not in self.inputs, f"'{name}' is under both controls and inputs. Keep one.")
        ranges = [entry for entry in self.initial.values() if isinstance(entry, Range)]
        require(
            self.controls or self.boluses or ranges or earliest < latest,
            "there is nothing to decide. Add [controls], [boluses], a range in [initial] or of the horizon.",
        )


def comparisons(text: str) -> list[tuple[str, str, bool]]:
    """A constraint such as `0 <= S <= 60` as its pairs (smaller side, larger side, whether equal)."""
    parts = _split_outside_brackets(text)
    for side in parts[::2]:
        expressions.parse(side)
    require(len(parts) > 1, f"'{text[:80]}' compares nothing. Write it like 'S <= 60'.")
    require("!=" not in parts[1::2], f"'{text[:80]}' sets no limit. Use <=, >= or ==.")
    whole = expressions.parse(" <= ".join(parts[::2]))
    require(
        whole.kind == "comparison" and len(whole.terms) == len(parts[::2]),
        f"'{text[:80]}' joins conditions. List each constraint apart, or put a condition in where().",
    )
    found = []
    for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2]):
        found.append((right, left, False) if sign[0] in ">≥" else (left, right, sign[0] == "="))
    return found


def _split_outside_brackets(text: str) -> list[str]:
    """The sides of a constraint, with the signs between them."""
    parts = []
    depth = 0
    start = 0
    for match in _SIGN_OR_BRACKET.finditer(text):
        if match[0] in "()":
            depth += 1 if match[0] == "(" else -1
        elif depth == 0:
            parts += [text[start : match.start()], match[0]]
            start = match.end()
    return [*parts, text[start:]]
