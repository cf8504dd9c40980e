"""The units and the clock that an operator's sheet is written in."""

import contextlib
import datetime as dt
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, located, require_known
from ..base.records import require
from ..data import units
from ..model.model import Model
from .actions import Action, Step, actions

_LADDERS = (("L", "mL", "µL"), ("kg", "g", "mg"))


@dataclass(frozen=True)
class LabUnits:
    model: Model
    chosen: Mapping[str, str]  # by column
    start: dt.datetime | None

    @classmethod
    def of(
        cls, model: Model, chosen: Mapping[str, str] | None, start: dt.datetime | str | None
    ) -> "LabUnits":
        """A variable's unit goes to those of its columns that it suits. Raises an `InputError` if there are none."""
        known = actions(model)
        named = {action.about or action.variable for action in known.values()}
        plain = [name for name, action in known.items() if action.kind == "volume" and not action.per]
        by_column: dict[str, str] = {}
        for name, unit in (chosen or {}).items():
            with located("the sheet's units"):
                if name not in known:
                    require_known("name", [name], dict.fromkeys(["time", *sorted(named), *plain]))
                own = {k: own_unit(model, a) for k, a in known.items() if name in (k, a.about or a.variable)}
                own = {name: model.time_unit} if name == "time" else own
                stated = next(filter(None, own.values()), None)
                require(stated, f"the model states no unit for {name}. Add one, or leave out {name}={unit}.")
                suited = [k for k, have in own.items() if unit and units.is_like(have, unit)]
                require(
                    suited, f"{name} is in {stated}, which cannot be converted to '{unit}'. Choose another."
                )
            by_column |= {k: unit for k in suited if k == name or k not in (chosen or {})}
        if start is not None and not units.hours_in(model.time_unit):
            raise InputError('clock times need the unit of time. Give the model one, like time_unit = "h".')
        return cls(model, by_column, None if start is None else _moment(start))

    def unit(self, column: str, action: Action, peak: float) -> str | None:
        """The chosen one or the model's, but a smaller one for volumes below 1."""
        own = own_unit(self.model, action)
        if column in self.chosen or not own or action.kind == "value":
            return self.chosen.get(column, own)
        amount = self.model.volume.unit if self.model.volume else ""
        ladder = next((steps for steps in _LADDERS if units.is_like(amount, steps[0])), ())
        per_time = f"/{self.model.time_unit}" if action.kind == "flow" else ""
        smaller = [step + per_time for step in ladder if units.factor(own, step + per_time) > 1]
        readable = (unit for unit in (own, *smaller) if peak * units.factor(own, unit) >= 0.99995)
        return next(readable, smaller[-1] if smaller else own)

    @property
    def time_unit(self) -> str | None:
        return self.chosen.get("time", self.model.time_unit)

    def elapsed(self, time: float) -> float:
        return float(f"{units.convert(np.array(time), self.model.time_unit, self.time_unit):.6g}")

    def clock(self, time: float) -> dt.datetime:
        """To the minute, as the lab's clock shows it."""
        assert self.start is not None
        later = dt.timedelta(hours=time * (units.hours_in(self.model.time_unit) or 0), seconds=30)
        zone = self.start.tzinfo
        try:
            moment = (self.start.astimezone(dt.UTC) + later).astimezone(zone) if zone else self.start + later
        except OverflowError:
            raise InputError("the run ends after the year 9999. Check the start.") from None
        return moment.replace(second=0, microsecond=0, tzinfo=None)


def own_unit(model: Model, action: Action) -> str | None:
    """The model's unit of an action's amount, apart from what that is multiplied by."""
    if action.kind == "volume":
        return model.volume.unit if model.volume else None
    name = action.about or action.variable
    state = model.variables.states.get(name) if action.step in (Step.CHARGE, Step.TOP_UP) else None
    return (state and state.unit) or model.variables.unit(name)


def _moment(start: dt.datetime | str) -> dt.datetime:
    if isinstance(start, dt.datetime):
        return start
    text, _, zone = str(start).strip().rpartition(" ")
    if not zone[:1].isalpha():
        text, zone = str(start).strip(), ""
    with contextlib.suppress(ValueError, KeyError, OSError):
        if ":" in text:
            moment = dt.datetime.fromisoformat(text)
            return moment.replace(tzinfo=zoneinfo.ZoneInfo(zone)) if zone else moment
    raise InputError(
        f"cannot read the start '{str(start)[:60]}'. Write it like '2027-03-01 08:00', or with the time zone like "
        "'2027-03-01 08:00 Europe/Berlin'."
    )
