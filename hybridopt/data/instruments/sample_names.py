"""The vessels that an analyser's samples name."""

import re
from collections.abc import Sequence
from typing import Any

from . import vocabulary as words


def vessels_in(samples: Sequence[str], stamps: Sequence[Any]) -> list[str | None]:
    """From names like R1_d3, Day3-1, or R1 each time. Empty unless most show one of several vessels."""
    samples = [re.sub(words.OCCASION, "", own, flags=re.I).strip(" _-") for own in samples]
    has_ages = any(re.match(words.SURELY_AN_AGE, own, re.I) for own in samples)
    aged = [_without_age(own, has_ages) for own in samples]
    plain = [stem or own for stem, own in zip(aged, samples)]
    counted = [stem or _group(words.NUMBER_LAST, own) or own for stem, own in zip(aged, samples)]
    for names in (plain, counted):
        names = ["" if has_ages and re.fullmatch(words.AGE, own, re.I) else own for own in names]
        if vessels := _followed(names, stamps, set(filter(None, aged))):
            return vessels
    return []


def _group(pattern: str, name: str) -> str:
    match = re.fullmatch(pattern, name, re.I)
    return match[1] if match else ""


def _without_age(name: str, has_ages: bool) -> str:
    """Empty if it states none. T1-3 may as well be a tank's third sample, unless other names begin with an age."""
    rest = _group(words.AGE_FIRST, name)
    return _group(words.AGE_LAST, name) or (
        rest if has_ages or re.search("[0-9]", rest[1:]) and not rest.isdecimal() else ""
    )


def _followed(names: Sequence[str], stamps: Sequence[Any], aged: set[str]) -> list[str | None]:
    """A vessel is sampled three times, or is named with an age, or like one that is. Letter case does not count."""
    spelled: dict[str, str] = {}
    names = [spelled.setdefault(name.casefold(), name) for name in names]
    times: dict[str, set[Any]] = {}
    for name, stamp in zip(names, stamps):
        times.setdefault(name, set()).add(stamp)
    followed = {name for name, own in times.items() if name and len(own) > (1 if name in aged else 2)}
    shapes = set(map(_shape, followed))
    known = {name for name in times if name in aged or _shape(name) in shapes}

    def vessel(name: str) -> str | None:
        """R1_harvest is of R1."""
        starts = [own for own in known if re.match(rf"{re.escape(own)}(?:[\s_.-]|$)", name, re.I)]
        return max(starts, key=len, default=None)

    if len(followed) < 2:
        return []
    vessels = list(map(vessel, names))
    return vessels if 2 * sum(own in followed for own in vessels) > len(names) else []


def _shape(name: str) -> str:
    return re.sub("[0-9]+", "0", name.casefold())
