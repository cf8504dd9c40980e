"""A design problem as plain, checked data, and its file. docs/optimal-feeding.md describes each key."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..base import files, limits
from ..base.errors import located, require_known
from ..base.records import EMPTY, Expression, Record, parse, plain, require
from ..model import expressions
from ..model.model import Model
from ..model.rules import Rule, rule_named
from .decisions import Boluses, Control, Dose, Profile, Range, TopUp

FORMAT = 1
CONSTRAINT_KEYS = ("subject_to", "at_end", "at_start")
_SIGN_OR_BRACKET = re.compile(r"<=|>=|==|!=|[<>=≤≥()]")
_MOST_OBJECTIVES = 3
_MOST_POINTS = 100


class Objective(NamedTuple):
    text: str
    key: str  # maximize or minimize

    @property
    def sense(self) -> int:
        """What makes more of it better."""
        return 1 if self.key == "maximize" else -1


@dataclass(frozen=True, kw_only=True)
class Problem(Record):
    """What to optimise, by which decisions and under which constraints. Its fields are the file's keys.

    maximize:       an expression at the final time, which may hold `integral(...)`, or a list of them
    minimize:       likewise. With two or three objectives in all, `optimize` gives their trade-off as a `Front`.
    points:         how many points of that front to look for (9)
    horizon:        the final time, or (min, max) to have it chosen
    intervals:      into how many pieces the controls are cut
    subject_to:     constraints that hold at all times, such as "S <= 60"
    at_end:         constraints at the final time, which may be equalities
    at_start:       constraints on the start values alone, likewise
    risk:           how many standard deviations of the objective count against it, and how many of the
                    run-to-run variation are kept from each inequality
    stay_near_data: make it costly for a learner's inputs to leave the region of the training runs
    margin:         how far to widen that region
    controls:       feed, input or a rule such as F_per_V -> (min, max), or a dict that adds form, step_between,
                    resolution, smallest, shape, max_slope or move_penalty;
                    parameter -> (min, max), for one value over the whole run
    boluses:        feed or outflow -> a dict of each volume's `min` and `max`, and the times: `time`, or `every`
                    with `first` and `last`. It may add per, form, resolution and smallest.
    top_ups:        feed -> a dict of the `species`, its target `to`, the threshold `below`, and the times likewise
    time_resolution: controls change, and a free run ends, at multiples of this
    initial:        state or parameter -> its start value, or (min, max) to have it chosen
    inputs:         feed or input -> its given value, or a dict of the lists `time` and `value`
    samples:        the volumes withdrawn, as a dict of the lists `time` and `value`

    Raises an `InputError` for a bad value, or if there is nothing to decide. The names are checked against
    the model by `optimize`.

    Example:
        ho.Problem(maximize="X*V", horizon=8, controls={"F": (0, 0.05)}, subject_to=["S <= 20"])
    """

    maximize: Expression | Sequence[Expression] | None = None
    minimize: Expression | Sequence[Expression] | None = None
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
    top_ups: Mapping[str, TopUp] = EMPTY
    at_start: Sequence[str] = ()
    time_resolution: float | None = None
    points: int | None = None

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
        """The expression that is maximised or minimised. Of several, it is the first."""
        return self.objectives[0].text

    @property
    def objectives(self) -> list[Objective]:
        """Those to maximise, and then those to minimise. It is not public API."""
        given = {"maximize": self.maximize, "minimize": self.minimize}
        lists = {key: [own] if isinstance(own, str) else own or () for key, own in given.items()}
        return [Objective(text, key) for key, texts in lists.items() for text in texts]

    @property
    def horizon_range(self) -> tuple[float, float]:
        """The earliest and the latest final time, which are the same if it is fixed."""
        return self.horizon if isinstance(self.horizon, tuple) else (self.horizon, self.horizon)

    @property
    def doses(self) -> list[Dose]:
        """The boluses and the top-ups. It is not public API."""
        doses = [Dose(k, f"bolus_per_{v.per}" if v.per else "bolus", v) for k, v in self.boluses.items()]
        return doses + [Dose(name, f"to_{entry.species}", entry) for name, entry in self.top_ups.items()]

    def _check_objectives(self) -> None:
        for key in ("maximize", "minimize"):
            if isinstance(texts := getattr(self, key), tuple) and len(texts) < 2:
                object.__setattr__(self, key, texts[0] if texts else None)
        count = len(self.objectives)
        require(count, "give either maximize or minimize, or both for their trade-off.")
        require(
            count <= _MOST_OBJECTIVES,
            f"there are {count} objectives, and a front takes two or three. Make the others limits under at_end.",
        )
        seen = set()
        for text, key in self.objectives:
            with located(key):
                written = expressions.write(expressions.parse(text))
                require(written not in seen, f"'{text[:80]}' is an objective twice. Keep one.")
            seen.add(written)
        if self.points is not None:
            require(count > 1, "points: one objective has no front. Add a second, or remove points.")
            require(count <= self.points <= _MOST_POINTS, f"points must be from {count} to {_MOST_POINTS}.")

    def _check(self) -> None:
        self._check_objectives()
        earliest, latest = self.horizon_range
        require(0 < earliest <= latest, "horizon: give a positive time, or [min, max].")
        require(self.intervals >= 1, "intervals must be at least 1.")
        limits.check(self.intervals, limits.CONTROL_INTERVALS, "intervals", "Use fewer.")
        require(self.risk >= 0 and self.margin >= 0, "risk and margin must not be negative.")
        require(not self.samples or min(self.samples.value) >= 0, "samples: a volume is negative.")
        if self.time_resolution is not None:
            require(
                0 < self.time_resolution < latest, "time_resolution must be positive, and below the horizon."
            )
            count = latest / self.time_resolution
            limits.check(count, limits.GRID_STEPS, "horizon over time_resolution", "Use a coarser one.")
        for key in CONSTRAINT_KEYS:
            for text in getattr(self, key):
                with located(key):
                    equality = any(equal for _, _, equal in comparisons(text))
                    require(
                        key != "subject_to" or not equality, f"'{text}' cannot hold at all times. Use <=."
                    )
        for name in self.controls:
            require(name not in self.inputs, f"'{name}' is under both controls and inputs. Keep one.")
        ranges = [entry for entry in self.initial.values() if isinstance(entry, Range)]
        require(
            self.controls or self.doses or ranges or earliest < latest,
            "there is nothing to decide. Add [controls], [boluses], a range in [initial] or of the horizon.",
        )


def rules_of(model: Model, problem: Problem) -> list[Rule]:
    """The feeding rules that the problem needs of the model."""
    rules = []
    for key, names in (("controls", problem.controls), ("inputs", problem.inputs)):
        for name in names:
            if name not in model.variables.declared and (rule := rule_named(model, name)):
                with located(f"{key}: {name}"):
                    require(rule.kind == "per", "it is no rate. Put it under [boluses] or [top_ups].")
                    rule.check(model)
                rules.append(rule)
    for dose in problem.doses:
        with located("boluses" if isinstance(dose.entry, Boluses) else "top_ups"):
            require_known("feed", [dose.flow], model.variables.flows)
            if dose.role != "bolus":
                rules.append(Rule.of(dose.flow, dose.role))
                with located(dose.flow):
                    rules[-1].check(model)
    return rules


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
