"""The page's controls: a study's factors, then every other input, flow and start value, and the duration."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...analysis.changes import DURATION, Change
from ...analysis.study import Factor
from ...base.records import Array
from ...model.experiment import Experiment
from ...model.model import Model
from ...model.variables import column_of
from ...prediction.courses import Course

Slider = dict[str, Any]  # as page.js and recipe.js read it

_BEYOND = 0.25  # of the training runs' range, on each side
_UNVARIED = 0.2  # of a value that never varied, likewise
_SCALES = 0.0, 2.0
_DURATIONS = 0.5, 1.25  # of the recipe's
_STEPS = 50  # at least, in a slider's range


class Sliders:
    """`starts` has the run's start values and parameters, whether or not it states them."""

    def __init__(
        self, model: Model, run: Experiment, starts: Mapping[str, float], courses: Sequence[Course]
    ) -> None:
        self._model = model
        self._run = run
        self._starts = starts
        self._courses = courses

    def all(self, factors: Mapping[str, Factor], set_levels: Iterable[float]) -> list[Slider]:
        found = [self._factor(*own, level) for own, level in zip(factors.items(), set_levels)]
        for own in [
            *self._categories(),
            *self._inputs(),
            *self._flows(),
            *self._start_values(),
            self._duration(),
        ]:
            if not any(_overlap(own, factor) for factor in found[: len(factors)]):
                found.append(own)
        return found

    def _factor(self, name: str, factor: Factor, level: float) -> Slider:
        change = factor.change(name)
        low, high = factor.range
        step = _step(high - low)
        count = (high - low) / step
        step = step if np.isclose(count, round(count)) else (high - low) / 100
        ends = {"low": low, "high": high, "step": step, "isFactor": True, "label": name, "group": "Factors"}
        return self._slider(change, "", level, low, high) | ends

    def _categories(self) -> Iterator[Slider]:
        signals = self._model.variables.signals
        for name, indicators in self._model.variables.categories.items():
            places = [signals.index(own) for own in indicators]
            holds = [self._run.signals[k].at(np.array([self._run.start_time]))[0][0] == 1 for k in places]
            labels = [own or "(not yet run)" for own in indicators.values()]
            choices = [*labels, *["another"] * (not any(holds))]
            level = [*holds, True].index(True)
            yield {"label": name, "group": "Inputs", "signals": places, "choices": choices, "level": level}

    def _inputs(self) -> Iterator[Slider]:
        """A constant one is set, and a profile is shifted."""
        for k, (name, entry) in enumerate(self._model.inputs.items()):
            if entry.of is None:
                values = Change(name, "value").values_in(self._model, self._run)
                low, high = _around(np.concatenate([values, *(own.signals[:, k] for own in self._courses)]))
                if np.ptp(values):
                    reach = max(values.min() - low, high - values.max())
                    yield self._slider(Change(name, "shift"), "Inputs", 0.0, -reach, reach)
                else:
                    yield self._slider(Change(name, "value"), "Inputs", values[0], low, high)

    def _flows(self) -> Iterator[Slider]:
        """One that the run uses is scaled. Another is set, if a training run has used it."""
        variables = self._model.variables
        for name in variables.flows:
            scaled = Change(name, "scale")
            if scaled.values_in(self._model, self._run).any():
                yield self._slider(scaled, "Flows", 1.0, *_SCALES)
            elif name in variables.signals:
                k = variables.signals.index(name)
                most = max((own.signals[:, k].max() for own in self._courses), default=0.0)
                if most > 0:
                    yield self._slider(Change(name, "value"), "Flows", 0.0, 0.0, most)
            for rule in variables.rules_of("to"):
                target = Change(column_of(rule.flow, rule.role), "scale")
                if rule.flow == name and target.values_in(self._model, self._run).any():
                    yield self._slider(target, "Flows", 1.0, *_SCALES)

    def _start_values(self) -> Iterator[Slider]:
        model = self._model
        variables = model.variables
        for name in dict.fromkeys([*variables.integrated, *self._run.overrides]):
            if name in variables.helpers:
                continue
            value = self._starts[name]
            k = list(variables.integrated).index(name) if name in variables.integrated else None
            seen = [] if k is None else [own.states for own in self._courses if k < own.states.shape[1]]
            low, high = _around(np.array([value, *(states[0, k] for states in seen)]))
            if not value and not any(states[0, k] for states in seen):
                high = _UNVARIED * max((np.abs(states[:, k]).max() for states in seen), default=0.0) or high
            least, most = (variables.integrated.get(name) or model.parameters[name]).bounds
            slider = self._slider(Change(f"{name}_initial", "value"), "Start values", value, low, high)
            yield slider | {
                "label": name,
                "low": max(slider["low"], least),
                "high": min(slider["high"], most),
            }

    def _duration(self) -> Slider:
        duration = self._run.end_time - self._run.start_time
        low, high = duration * np.array(_DURATIONS)
        return self._slider(Change(DURATION, "value"), "Harvest", duration, low, high)

    def _slider(self, change: Change, group: str, level: float, low: float, high: float) -> Slider:
        target = change.target(self._model)
        step = _step(high - low)
        return {
            "label": change.column,
            "group": group,
            "meaning": _meaning(change, self._model),
            "unit": "×" if change.how == "scale" else change.unit(self._model) or "",
            "level": float(level),
            "low": float(f"{np.floor(low / step + 1e-9) * step:.12g}"),
            "high": float(f"{np.ceil(high / step - 1e-9) * step:.12g}"),
            "step": step,
            "how": change.how,
            "first": change.first,
            "last": change.last,
            "signals": list(target.signals),
            "events": list(target.events),
            "start": target.start,
            "isDuration": target.is_duration,
        }


def _overlap(slider: Slider, factor: Slider) -> bool:
    shares = any(set(slider.get(key, ())) & set(factor[key]) for key in ("signals", "events"))
    return shares or any(factor[key] and slider.get(key) == factor[key] for key in ("start", "isDuration"))


def _meaning(change: Change, model: Model) -> str:
    name = change.column
    start = change.target(model).start
    subject = f"{start} at the start" if start in model.variables.states else start or name
    words = {"value": subject, "scale": f"factor on {subject}", "shift": f"added to {subject}"}
    unit = f" {model.time_unit}" if model.time_unit else ""
    times = (("from", change.first), ("until", change.last))
    when = [f"{word} {time:g}{unit}" for word, time in times if np.isfinite(time)]
    return " ".join([words.get(change.how, f"delay of {subject}"), *when])


def _around(values: Array) -> tuple[float, float]:
    """A range that holds these values with some room, and keeps their sign."""
    low, high = values.min(), values.max()
    size = np.abs(values).max()
    room = max(_BEYOND * (high - low), 0.05 * size) if high > low else _UNVARIED * size or 1.0
    return (max(low - room, 0.0) if low >= 0 else low - room), high + room


def _step(width: float) -> float:
    """One, two or five times a power of ten."""
    power = 10.0 ** np.floor(np.log10(width / _STEPS))
    return float(f"{max(own * power for own in (1, 2, 5) if own * power <= 1.001 * width / _STEPS):.1g}")
