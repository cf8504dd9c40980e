"""A characterisation study as plain, checked data, and its file. docs/design-space.md describes each key."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np

from ..base import files, limits
from ..base.errors import located, require_known
from ..base.records import EMPTY, Expression, Record, parse, plain, require
from ..control.problem import comparisons
from ..model import expressions
from .changes import Change, How

FORMAT = 1
_MOST_FACTORS = 12  # a box of them has 4,096 corners
_MOST_DRAWS = 100_000
_LEAST_MISSES = 5  # among the draws, at the study's probability: fewer cannot place an edge


@dataclass(frozen=True, kw_only=True)
class Factor(Record):
    """A setting of the recipe, and its range in one of four senses. In a file, `first` is `from`."""

    of: str | None = None
    value: tuple[float, float] | None = None
    scale: tuple[float, float] | None = None
    shift: tuple[float, float] | None = None
    delay: tuple[float, float] | None = None
    first: float | None = None
    until: float | None = None
    set_point: float | None = None

    @property
    def how(self) -> How:
        return next(how for how in get_args(How) if getattr(self, how))

    @property
    def range(self) -> tuple[float, float]:
        return getattr(self, self.how)

    def change(self, name: str) -> Change:
        first = -np.inf if self.first is None else self.first
        return Change(self.of or name, self.how, first, np.inf if self.until is None else self.until)

    def _check(self) -> None:
        given = [how for how in get_args(How) if getattr(self, how)]
        require(len(given) == 1, "give one of value, scale, shift and delay, as [lowest, highest].")
        low, high = self.range
        require(
            low < high, f"the range is from {low:g} to {high:g}. Give the lowest first, then a higher one."
        )
        require(not self.scale or low >= 0, "scale: a factor is negative. For a fifth less, write 0.8.")
        require(self.set_point is None or low <= self.set_point <= high, "set_point is outside the range.")

    @classmethod
    def _parse(cls, data: Any) -> Self:
        if isinstance(data, list | tuple):
            data = {"value": data}
        if isinstance(data, Mapping):
            require_known("key", data, ["of", *get_args(How), "from", "until", "set_point"])
            data = {"first" if key == "from" else key: value for key, value in data.items()}
        return super()._parse(data)

    def _plain(self) -> Any:
        return {"from" if key == "first" else key: value for key, value in super()._plain().items()}


class Response(NamedTuple):
    """One number of a run: an expression at its end, or the highest or lowest that it gets."""

    text: str
    when: Literal["end", "highest", "lowest"] = "end"

    @property
    def label(self) -> str:
        return self.text if self.when == "end" else f"{self.when} {self.text}"


class Specification(NamedTuple):
    """It is met if sign·(response - bound) is not negative."""

    text: str
    response: Response
    sign: int
    bound: float


@dataclass(frozen=True, kw_only=True)
class Study(Record):
    """Which settings of a recipe may vary, and what a run must meet. Its fields are the file's keys.

    recipe:      a data table with the recipe or a past run; in a file, relative to that file
    run:         which run of it, if it has several
    factors:     name -> (lowest, highest) value, or a dict with one of the ranges value, scale, shift and delay.
                 The dict may add `from` and `until`, a `set_point`, and `of` where the name is not the column's.
    at_end:      specifications at the final time, such as "P*V >= 5"; they may hold `integral(...)`
    subject_to:  specifications that hold throughout
    responses:   further expressions at the final time, for which the factors are ranked
    probability: with which a new run must meet all specifications at once
    draws:       how many runs are simulated at each setting
    maps:        the pairs of factors to map; by default, those of the four that matter most

    Raises an `InputError` for a bad value. The names are checked against the model by `characterize`.

    Example:
        ho.Study(factors={"F": {"scale": (0.8, 1.2)}, "T": (30, 37)}, at_end=["P >= 4"])
    """

    recipe: str | None = None
    run: str | None = None
    at_end: Sequence[str] = ()
    subject_to: Sequence[str] = ()
    responses: Sequence[Expression] = ()
    probability: float = 0.9
    draws: int = 1000
    maps: Sequence[tuple[str, str]] = ()
    factors: Mapping[str, Factor] = EMPTY

    @classmethod
    def load(cls, path: files.PathLike) -> "Study":
        """Read a study file. Raises an `InputError` that names the file and what is wrong in it."""
        with located(str(path)):
            study = parse(cls, files.versioned(files.read_toml(path), FORMAT))
        return replace(study, recipe=str(Path(path).parent / study.recipe)) if study.recipe else study

    def to_toml(self) -> str:
        """The text of its study file."""
        return files.toml_text(plain(self))

    @property
    def specifications(self) -> list[Specification]:
        """One for each side of a range like `5 <= P <= 6`. It is not public API."""
        found = []
        for key in ("at_end", "subject_to"):
            for text in getattr(self, key):
                with located(key):
                    pairs = comparisons(text)
                    require(
                        not any(equal for *_, equal in pairs), f"no run meets '{text}' exactly. Give a range."
                    )
                    found += [_specification(*pair[:2], throughout=key == "subject_to") for pair in pairs]
        return list(dict.fromkeys(found))

    @property
    def all_responses(self) -> list[Response]:
        """Those of the specifications, then the further ones. It is not public API."""
        specified = [own.response for own in self.specifications]
        return list(dict.fromkeys([*specified, *(Response(text.strip()) for text in self.responses)]))

    def _check(self) -> None:
        require(
            self.factors, "there is no factor. Add [factors], with lines like F = { scale = [0.8, 1.2] }."
        )
        limits.check(len(self.factors), _MOST_FACTORS, "the number of factors", "Study them in groups.")
        require(self.all_responses, 'there is no specification. Add one like at_end = ["P >= 4"].')
        for text in self.responses:
            with located("responses"):
                expressions.parse(text)
        require(0 < self.probability < 1, "probability must lie between 0 and 1, such as 0.9 for 90 %.")
        least = int(np.ceil(round(_LEAST_MISSES / (1 - self.probability), 6)))
        require(self.draws >= least, f"a probability of {self.probability:g} needs draws = {least} or more.")
        limits.check(self.draws, _MOST_DRAWS, "draws", "Use fewer.")
        with located("maps"):
            for pair in self.maps:
                require_known("factor", pair, self.factors)
                require(pair[0] != pair[1], f"'{pair[0]}' is on both axes. Name two factors.")


def _specification(smaller: str, larger: str, throughout: bool) -> Specification:
    smaller, larger = smaller.strip(), larger.strip()
    require(
        _number(smaller) is None or _number(larger) is None,
        f"'{smaller} <= {larger}' reads nothing of a run.",
    )
    if (bound := _number(larger)) is not None:
        text, read, sign = f"{smaller} <= {larger}", smaller, -1
    elif (bound := _number(smaller)) is not None:
        text, read, sign = f"{larger} >= {smaller}", larger, 1
    else:
        text, read, sign, bound = f"{smaller} <= {larger}", f"{larger} - ({smaller})", 1, 0.0
    if not throughout:
        return Specification(text, Response(read), sign, bound)
    return Specification(
        f"{text} throughout", Response(read, "lowest" if sign > 0 else "highest"), sign, bound
    )


def _number(text: str) -> float | None:
    try:
        return float(text) if np.isfinite(float(text)) else None
    except ValueError:
        return None
