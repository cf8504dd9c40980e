"""The vessel of a draft: its volume, and what goes in and out."""

import re
from typing import Literal

import numpy as np

from ...base.errors import listed, warn
from ...data import units
from ...data.headers import folded
from ...model.response_names import is_titrant
from ..process import rounded
from . import naming
from . import vocabulary as words
from .sheet import FILL_IN, Worksheet
from .survey import Column

Kind = Literal["", "total", "bolus"]

_MOST_LITRES = 50  # a volume with no unit that is larger than this, beside flows in mL, is in mL too
_FED_SHARE = 0.5  # of the start volume: what a fed-batch usually adds
_SAMPLED_SHARE = 0.5  # of the start volume: the most that samples usually take
_AGREE = 3.0  # the factor within which the flows must explain a volume's change, to tell its unit
_RISE = 0.05  # of a volume: more than base and evaporation account for


def draft_vessel(sheet: Worksheet) -> None:
    """Adds the volume, the feeds and the outflows, if the tables show any flow."""
    volume = sheet.take_first(lambda column: naming.is_volume(column) and bool(column.values.any()))
    start = sheet.take_first(lambda column: any(naming.is_start_of(column, name) for name in words.VOLUME))
    flows = {column: _kind(column) for column in _take_flows(sheet, volume or start)}
    flows = _without_repeats(flows)
    rate = sheet.take_first(_is_constant_feed) if not flows else None
    samples = sheet.take(naming.is_sample)
    rises = volume is not None and volume.never_falls and _gain(volume) > _RISE
    if not flows and rate is None and not rises:
        _add_dilution(sheet)
        return
    unit = _unit_by_balance(sheet, volume, flows)
    if unit is None:
        known = volume or start
        unit = _volume_unit(known, [*flows, *samples, *filter(None, [rate])])
        if unit and known and not known.unit:
            sheet.comment("volume", "unit", f"{FILL_IN} '{known.name}' states no unit; this is a guess")
    name = sheet.name("V")
    sheet.content["volume"] = {"name": name, "unit": unit}
    moved = [_add_flow(sheet, column, kind, unit) for column, kind in flows.items()]
    if rate is not None:
        moved.append(_add_constant_feed(sheet, rate, unit))
    if volume is not None:
        sheet.map(name, volume, always=not moved)
    if volume is not None and not moved:
        feed = sheet.name("F")
        sheet.entry("feeds", feed, {}, "the rise in volume is taken for a feed")
        sheet.map(f"{feed}_total", volume, unit=unit)
    sampled = _add_samples(sheet, samples, unit)
    if start is not None:
        sheet.map(f"{name}_initial", start)
    if not any(column is not None and sheet.has_start(column) for column in (volume, start)):
        known = volume or start
        guess = max(sum(moved) / _FED_SHARE, sampled / _SAMPLED_SHARE) or 1.0
        if known is not None:
            guess = float(np.median([values[0] for values in known.by_run]))
        sheet.content["volume"]["initial"] = rounded(guess)
        sheet.comment("volume", "initial", f"{FILL_IN} the volume at the start; this is a guess")


def _take_flows(sheet: Worksheet, volume: Column | None) -> list[Column]:
    """Beside another feed, a Gal_feed with no unit is what that holds, if it keeps its values or exceeds the volume."""
    found = list(filter(_is_flow, sheet.left))
    strengths = [
        column
        for column in found
        if not column.unit and not folded(column.name).startswith("f")
        if column.is_stepwise or (volume is not None and column.values.max() > volume.values.max())
        if any(naming.is_feed_strength_of(column, own) for own in sheet.left)
    ]
    feeds = [own for own in found if own not in strengths and own.words & words.FEED - words.TITRANT]
    return sheet.take(lambda column: column in found and not (feeds and column in strengths))


def _is_flow(column: Column) -> bool:
    if column.timeless or column.is_text or naming.is_concentration(column) or naming.is_gas(column):
        return False
    if column.words & {"time", "slope", "sd", *words.STRENGTH, *words.DIAGNOSTIC} or not column.values.any():
        return False
    if column.words & words.MEDIUM and units.is_like(column.unit, "L/h"):
        return True
    is_named = bool(column.words & (words.FEED | words.TITRANT)) or naming.is_outflow(column)
    if column.unit is None:
        return (is_named or _suffix(column) != "") and not _is_strength(column)
    is_amount = any(units.is_like(column.unit, example) for example in ("L", "L/h", "g", "g/h"))
    is_volume = any(units.is_like(column.unit, example) for example in ("L", "L/h"))
    return (is_named and is_amount) or (is_titrant(column.name) and is_volume)


def _is_strength(column: Column) -> bool:
    """As Glc_feed is. A feed's own name starts with the word, as feed_glc does, or says that it is a flow."""
    is_flow = column.words & (words.RATE | words.CUMULATIVE | words.TITRANT | {"bolus", "pump"})
    leads = folded(column.name).startswith(("f", *words.OUTFLOW, "inflow"))
    return column.is_constant_in_runs and not is_flow and not leads


def _is_constant_feed(column: Column) -> bool:
    is_named = bool(column.words & words.FEED) and column.words <= words.FEED | words.RATE
    return column.timeless and not column.is_text and is_named and not naming.is_concentration(column)


def _is_feed_start(column: Column) -> bool:
    is_named = "feed" in column.words and bool(column.words & words.BEGINNING)
    return column.timeless and not column.is_text and is_named


def _suffix(column: Column) -> Kind:
    is_total = column.name.endswith("_total") and column.never_falls
    return "total" if is_total else "bolus" if column.name.endswith("_bolus") else ""


def _kind(column: Column) -> Kind:
    if _suffix(column) or "bolus" in column.words:
        return _suffix(column) or "bolus"
    is_amount = units.is_like(column.unit, "L") or units.is_like(column.unit, "g")
    if not is_amount and (column.unit or not column.words & words.CUMULATIVE):
        return ""
    if _is_a_bottle(column):
        return "total"
    is_called_a_total = column.words & words.CUMULATIVE - words.VOLUME
    repeats = column.is_stepwise and not column.is_logged and not is_called_a_total
    return "total" if column.never_falls and not column.is_constant_in_runs and not repeats else "bolus"


def _is_a_bottle(column: Column) -> bool:
    return naming.is_weighed(column) and column.runs_down


def _without_repeats(flows: dict[Column, Kind]) -> dict[Column, Kind]:
    """A pump may be logged as its setpoint, its rate and its total, and must count once."""
    beside = words.SETPOINT | words.RATE | words.CUMULATIVE | words.READING | {"bolus"}
    pumps: dict[tuple[frozenset[str], bool], list[Column]] = {}
    for column in sorted(flows, key=lambda own: (bool(own.words & words.SETPOINT), flows[own] == "total")):
        number = re.findall(words.TAG_NUMBER, column.name)
        pumps.setdefault((frozenset({*column.words - beside, *number}), flows[column] == "bolus"), []).append(
            column
        )
    chosen = [_most_complete(columns) for columns in pumps.values()]
    boluses = [column for column in chosen if flows[column] == "bolus"]
    rates = [column for column in chosen if column not in boluses]

    def repeats(rate: Column, bolus: Column) -> bool:
        return naming.is_outflow(rate) == naming.is_outflow(bolus) and rate.correlation(bolus) >= 0.99

    rates = [column for column in rates if not any(repeats(column, bolus) for bolus in boluses)]
    return {column: kind for column, kind in flows.items() if column in (*boluses, *rates)}


def _most_complete(columns: list[Column]) -> Column:
    """Of one pump's columns, the first that is blank in the fewest of the runs in which it flows."""
    flowing = dict.fromkeys(
        run for own in columns for run, (_, values) in own.courses.items() if values.any()
    )
    blank = {own: [run for run in flowing if run not in own.courses] for own in columns}
    first, best = columns[0], min(columns, key=lambda own: len(blank[own]))
    if best is not first:
        warn(
            f"'{first.name}' is blank in {listed(blank[first])}, so the draft reads '{best.name}' in every run."
        )
    if blank[best]:
        warn(
            f"'{best.name}' is blank in {listed(blank[best])}, where the draft has no such flow, though another "
            "column shows one. Fill it in."
        )
    return best


def _gain(volume: Column) -> float:
    return max((values[-1] / values[0] - 1 for values in volume.by_run if values[0] > 0), default=0.0)


def _unit_by_balance(sheet: Worksheet, volume: Column | None, flows: dict[Column, Kind]) -> str | None:
    """Of a volume that states none: the one in which it rises by what is fed."""
    if volume is None or volume.unit or not all(own.unit and not naming.is_outflow(own) for own in flows):
        return None
    litres = sum(_factor(sheet, own, "L", not kind) * _most(sheet, own, kind) for own, kind in flows.items())
    rise = max(values.max() - values[0] for values in volume.by_run)
    for unit in ("L", "mL", "uL"):
        if rise / _AGREE < litres * units.factor("L", unit) < rise * _AGREE:
            sheet.comment("volume", "unit", f"in this unit, '{volume.name}' rises by what is fed")
            return unit
    return None


def _volume_unit(volume: Column | None, flows: list[Column]) -> str | None:
    if volume is not None and volume.unit:
        return volume.unit
    if not any(column.unit for column in flows):
        return None
    return "mL" if volume is not None and np.median(volume.values) > _MOST_LITRES else "L"


def _add_flow(sheet: Worksheet, column: Column, kind: Kind, unit: str | None) -> float:
    """Returns the most volume that it moves in a run."""
    stem = column.name.removesuffix(f"_{kind}") if kind else column.name
    stem = re.sub(r"\.V?PV$| (?:flow rate|volume pumped)$", "", stem)
    section = "outflows" if naming.is_outflow(column) else "feeds"
    name = stem if stem in sheet.content.get(section, {}) else sheet.name(stem)
    at_once = f"volume {'added' if section == 'feeds' else 'withdrawn'} at once"
    meaning = {"": "volume per time", "total": "the cumulative volume", "bolus": at_once}[kind]
    factor = _factor(sheet, column, unit, per_time=not kind)
    is_weight = units.is_like(column.unit, "g") or units.is_like(column.unit, "g/h")
    is_left = kind == "total" and _is_a_bottle(column)
    meaning = "what is left in the bottle" if is_left else meaning
    meaning += ", from its weight at 1 g/mL" * is_weight
    stated = -factor if is_left else factor if is_weight else None
    sheet.map(f"{name}_{kind}".rstrip("_"), column, factor=stated)
    sheet.entry(section, name, {}, f"'{column.name}' is {meaning}")
    if column.words & words.TITRANT or is_titrant(column.name):
        sheet.titrants.add(name)
    sheet.flows[name] = column
    sheet.is_continuous |= section == "outflows" and kind != "bolus"
    moved = factor * _most(sheet, column, kind) * (section == "feeds")
    sheet.fed[name] = sheet.fed.get(name, 0.0) + moved
    return moved


def _most(sheet: Worksheet, column: Column, kind: Kind) -> float:
    """That it moves in a run, in its own unit and the model's time."""
    totals = {
        "": [
            values[:-1] @ np.diff(time) + values[-1] * (sheet.ends[run] - time[-1])
            for run, (time, values) in column.courses.items()
        ],
        "total": [np.ptp(values) if _is_a_bottle(column) else values.max() for values in column.by_run],
        "bolus": [values.sum() for values in column.by_run],
    }
    return float(max(totals[kind]))


def _factor(sheet: Worksheet, column: Column, unit: str | None, per_time: bool) -> float:
    """From the column's unit to the model's."""
    if column.unit is None or unit is None:
        return 1.0
    per = f"/{sheet.need_time_unit()}" if per_time else ""
    if units.is_like(column.unit, f"g{per}"):
        return units.factor(column.unit, f"g{per}") * units.factor("mL", unit)
    return units.factor(column.unit, unit + per)


def _add_constant_feed(sheet: Worksheet, rate: Column, unit: str | None) -> float:
    """A feed that a table of runs gives by its rate and the time at which it comes on."""
    factor = _factor(sheet, rate, unit, per_time=True)
    feed = sheet.name("F")
    text = sheet.per_run(rate, 0.0, factor if rate.unit else None)
    if starts := sheet.take(_is_feed_start):
        text += f"*(t >= {sheet.per_run(min(starts, key=lambda own: len(own.name)), 0.0)})"
    sheet.entry("feeds", feed, {"rate": text}, "from the table of runs")
    return factor * float(rate.values.max()) * max(sheet.ends.values())


def _add_dilution(sheet: Worksheet) -> None:
    """A chemostat or a perfusion, whose volume does not matter."""
    column = sheet.take_first(lambda own: naming.is_dilution_rate(own) and bool(own.values.any()))
    if column is None:
        return
    rate = sheet.name(column.name)
    sheet.entry("inputs", rate, {"unit": column.unit and f"1/{sheet.need_time_unit()}"}, "the dilution rate")
    per_day = (
        column.unit and folded(column.unit) == "vvd" and units.factor("1/d", f"1/{sheet.need_time_unit()}")
    )
    sheet.map(rate, column, factor=per_day or None)
    volume = sheet.name("V")
    sheet.content["volume"] = {"name": volume, "initial": 1.0}
    sheet.entry("feeds", sheet.name("F"), {"rate": f"{rate}*{volume}"})
    outflow = sheet.name("F_out")
    sheet.entry("outflows", outflow, {"rate": f"{rate}*{volume}"}, "it keeps the volume constant")
    sheet.flows[outflow] = column
    sheet.is_continuous = True


def _add_samples(sheet: Worksheet, columns: list[Column], unit: str | None) -> float:
    """Returns the most volume that they take in a run."""
    taken = 0.0
    for column in columns:
        is_count = not column.unit and not column.words & words.VOLUME and not (column.values % 1).any()
        is_volume = column.unit is None or units.is_like(column.unit, "L")
        if column.timeless or column.is_text or (is_count and column.never_falls) or not is_volume or taken:
            if folded(column.name) == "sample":  # under that name it would be read as a volume
                sheet.map(sheet.name("sample_label"), column)
            continue
        sheet.map("sample", column)
        sheet.notes.append(f"'{column.name}' is the volume that each sample takes.")
        taken = _factor(sheet, column, unit, False) * max(values.sum() for values in column.by_run)
    return float(taken)


def draft_retention(sheet: Worksheet, species: dict[str, Column]) -> None:
    """A permeate is free of cells. A harvest is taken to be so beside a bleed, or if it flows from a cell culture."""
    outflows = {name: own for name, own in sheet.flows.items() if name in sheet.content.get("outflows", {})}
    named = {word for column in outflows.values() for word in column.words}
    cells = [name for name, column in species.items() if naming.is_cells(column)]
    is_perfused = "bleed" in named or any(map(naming.is_viable, species.values()))
    for name, column in outflows.items():
        is_filtered = bool(column.words & (words.CELL_FREE | {"perfusion"}))
        if "bleed" in column.words or not (is_filtered or "harvest" in column.words or is_perfused):
            continue
        is_likely = is_perfused and "harvest" in column.words and not named & words.CELL_FREE
        if cells and (is_filtered or (is_likely and _kind(column) != "bolus")):
            sheet.content["outflows"][name]["retain"] = dict.fromkeys(cells, 1)
            how = "here all the cells and nothing else"
        else:
            how = f"here nothing; behind a filter, write retain = {{ {next(iter(cells or species))} = 1 }}"
        sheet.comment("outflows", name, f"{FILL_IN} the share of each species that it holds back, {how}")
