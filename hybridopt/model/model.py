"""The model as plain, checked data, and its file."""

import functools
import graphlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import files
from ..base.errors import InputError, located, unknown
from ..base.records import EMPTY, Array, Expression, Record, require
from ..data.options import Column
from ..learners import Learner
from . import expressions
from .parts import (
    Feed,
    Gas,
    Input,
    Lagged,
    Learned,
    Observation,
    Outflow,
    Output,
    Parameter,
    Reaction,
    Species,
    State,
    Volume,
)

FORMAT = 1
_RESERVED = {
    "t": "time",
    "run": "the run column",
    "sample": "the column of sample volumes",
    "time": "the time column",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(Record):
    """Balances, learned blocks and observations. Its fields are the sections of the model file.

    Make one with `Model.load`, `Model.from_toml` or a `ModelBuilder`.
    """

    name: str = "model"
    time_unit: str | None = None
    log_tolerance: float | None = None
    volume: Volume | None = None
    species: Mapping[str, Species] = EMPTY
    states: Mapping[str, State] = EMPTY
    inputs: Mapping[str, Input] = EMPTY
    feeds: Mapping[str, Feed] = EMPTY
    outflows: Mapping[str, Outflow] = EMPTY
    gas: Mapping[str, Gas] = EMPTY
    parameters: Mapping[str, Parameter] = EMPTY
    define: Mapping[str, Expression] = EMPTY
    learn: Mapping[str, Learned] = EMPTY
    reactions: Sequence[Reaction] = ()
    observe: Mapping[str, Observation] = EMPTY
    parallel: Lagged | None = None
    reference: Lagged | None = None
    columns: Mapping[str, Column] = EMPTY

    @classmethod
    def load(cls, path: files.PathLike) -> "Model":
        with located(str(path)):
            return cls._parse(files.versioned({"name": Path(path).stem} | files.read_toml(path), FORMAT))

    @classmethod
    def from_toml(cls, text: str) -> "Model":
        return cls._parse(files.versioned(files.parse_toml(text), FORMAT))

    def to_toml(self) -> str:
        return files.toml_text(self._plain(), nested=("learn",))

    def save(self, path: files.PathLike) -> None:
        files.write(path, self.to_toml())

    def with_learner(self, learner: Learner, block: str | None = None) -> "Model":
        """A copy with another learner in one learned block or, by default, wherever there is one."""
        if block is not None and block not in self.learn:
            raise unknown("learned block", block, self.learn)
        if block is None and self._lagged is not None:
            lagged = replace(self._lagged, learner=learner)
            return replace(self, parallel=lagged) if self.parallel else replace(self, reference=lagged)
        require(self.learn, f"the model '{self.name}' has no learned block.")
        learn = {
            k: replace(part, learner=learner) if block in (k, None) else part
            for k, part in self.learn.items()
        }
        return replace(self, learn=learn)

    def with_parameters(self, **values: float) -> "Model":
        """A copy with other parameter values or starting guesses."""
        for name in values.keys() - self.parameters.keys():
            raise unknown("parameter", name, self.parameters)
        parameters = {
            k: replace(part, value=values.get(k, part.value)) for k, part in self.parameters.items()
        }
        return replace(self, parameters=parameters)

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={list(self._states)}, learned={list(self._outputs)})"

    # The variables, in the order that every vector uses.

    @functools.cached_property
    def _states(self) -> dict[str, Species]:
        return {**self.species, **self.states, **({self.volume.name: self.volume} if self.volume else {})}

    @functools.cached_property
    def _carried(self) -> dict[str, Species]:
        """What is integrated. A per-run parameter is a state that stays at its start value."""
        per_run = {
            name: Species(initial=p.value, estimate_initial=p.estimate, unit=p.unit, min=p.min, max=p.max)
            for name, p in self.parameters.items()
            if p.per_run
        }
        return self._states | per_run

    @functools.cached_property
    def _estimated(self) -> dict[str, Parameter]:
        return {name: p for name, p in self.parameters.items() if p.estimate and not p.per_run}

    @functools.cached_property
    def _flows(self) -> dict[str, Feed | Outflow]:
        return {**self.feeds, **self.outflows}

    @functools.cached_property
    def _measured(self) -> dict[str, str]:
        """Each `measured(X)` that the model reads, and its X."""
        used = {name for _, text in self._expressions() for name in expressions.names_in(text)}
        return {f"measured({name})": name for name in self.observe if f"measured({name})" in used}

    @functools.cached_property
    def _signals(self) -> list[str]:
        return [
            *self.inputs,
            *(name for name, flow in self._flows.items() if flow.rate is None),
            *self._measured,
        ]

    @functools.cached_property
    def _outputs(self) -> dict[str, Output]:
        return {output.name: output for block in self.learn.values() for output in block.outputs}

    @functools.cached_property
    def _formulas(self) -> dict[str, str]:
        return {
            **self.define,
            **{name: flow.rate for name, flow in self._flows.items() if flow.rate is not None},
        }

    @functools.cached_property
    def _order(self) -> list[str]:
        """Formulas and learned outputs, each after what it reads."""
        reads = {name: expressions.names_in(text) for name, text in self._formulas.items()}
        for block in self.learn.values():
            inputs = [name for text in block.inputs for name in expressions.names_in(text)]
            reads |= {output.name: inputs for output in block.outputs}
        try:
            return [name for name in graphlib.TopologicalSorter(reads).static_order() if name in reads]
        except graphlib.CycleError as error:
            raise InputError(
                f"these are defined in a circle: {' -> '.join(error.args[1])}. Break it."
            ) from None

    @property
    def _lagged(self) -> Lagged | None:
        return self.parallel or self.reference

    @functools.cached_property
    def _correlation(self) -> Array:
        names, matrix = list(self.observe), np.eye(len(self.observe))
        for i, observation in enumerate(self.observe.values()):
            for other, value in observation.correlation.items():
                if other not in names or other == names[i]:
                    raise unknown("observed variable to correlate with", other, set(names) - {names[i]})
                j = names.index(other)
                require(
                    matrix[i, j] in (0, value),
                    f"{names[i]} and {other} are given two correlations. Keep one.",
                )
                matrix[i, j] = matrix[j, i] = value
        return matrix

    def _compressed(self, block: str) -> list[bool]:
        """Which of a learned block's inputs reach it on a log-like scale."""
        learned = self.learn[block]
        wanted = learned.input_scale == "log" if learned.input_scale else learned.learner._likes_logarithms
        return [wanted and self._measured.get(text, text.strip()) in self.species for text in learned.inputs]

    def _unit(self, name: str) -> str | None:
        sections: list[Mapping[str, Any]] = [
            self.observe,
            self._states,
            self.inputs,
            self.parameters,
            self._outputs,
        ]
        if name in self._flows and self.volume and self.volume.unit and self.time_unit:
            return f"{self.volume.unit}/{self.time_unit}"
        return next((part[name].unit for part in sections if name in part and part[name].unit), None)

    # Checks.

    def _check(self) -> None:
        declared = self._declared()
        require(self._states or self.reference, "the model has no state. Add a [species] or [states] entry.")
        require(self.volume or not self._flows, "feeds and outflows need a [volume]. Add one.")
        require(0 <= (self.log_tolerance or 0) < 1, "log_tolerance must be from 0 to below 1.")
        for place, names in self._species_lists():
            for name in [name for name in names if name not in self.species][:1]:
                raise InputError(f"{place}: {unknown('species', name, self.species)}")
        known = {*declared, "t", "pi", *(f"measured({name})" for name in self.observe)}
        for place, text in self._expressions():
            with located(place):
                for name in [name for name in expressions.names_in(text) if name not in known][:1]:
                    raise unknown("name", name, [*declared, "t"] if "(" not in name else sorted(known))
        for name, observation in self.observe.items():
            with located(f"observe: {name}"):
                _check_name(name)
                require(
                    name not in self._signals, "this is read from the data as an input. Use another name."
                )
                require(
                    name not in declared or observation.value in (None, name),
                    "the name is taken. Use another.",
                )
        with located("observe"):
            require(
                np.all(np.linalg.eigvalsh(self._correlation) > 1e-9),
                "the correlations contradict each other.",
            )
        self._order  # noqa: B018 - raises on a circular definition
        self._check_lagged()

    def _declared(self) -> dict[str, str]:
        sections = {
            key: list(getattr(self, key))
            for key in ["species", "states", "inputs", "feeds", "outflows", "parameters", "define"]
        }
        sections["volume"] = [self.volume.name] if self.volume else []
        for name, block in self.learn.items():
            require(
                expressions.NAME.fullmatch(name), f"learn: '{name}' is no name. Use letters, digits and _."
            )
            sections[f"learn.{name}"] = [output.name for output in block.outputs]
        declared: dict[str, str] = {}
        for section, names in sections.items():
            for name in names:
                with located(f"{section}: {name}"):
                    _check_name(name)
                    require(
                        name not in declared, f"the name is taken, in [{declared.get(name)}]. Use another."
                    )
                declared[name] = section
        return declared

    def _check_lagged(self) -> None:
        require(not (self.parallel and self.reference), "a model has [parallel] or [reference], not both.")
        if (lagged := self._lagged) is None:
            return
        with located("parallel" if self.parallel else "reference"):
            require(self.observe, "there is nothing to predict. Add an [observe] section.")
            require(
                self.parallel or not self._states,
                "it uses no balances. Remove the states, or use [parallel].",
            )
            require(
                self.parallel or not lagged.past_residuals, "with no balances there are no residuals to lag."
            )
            require(lagged.mode == "one-step" or not self._measured, "a free run cannot use measured().")
            signals = [name for name in self._signals if name not in self._measured]
            for names, known in ((lagged.inputs, signals), (lagged.past, [*signals, *self.observe])):
                for name in [name for name in names if name not in known][:1]:
                    raise unknown("input", name, known)

    def _species_lists(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        yield "gas", self.gas
        yield from ((f"feeds: {name}: composition", feed.composition) for name, feed in self.feeds.items())
        yield from ((f"outflows: {name}: retain", flow.retain) for name, flow in self.outflows.items())
        yield from (
            (f"reactions: item {i + 1}: stoichiometry", r.stoichiometry) for i, r in enumerate(self.reactions)
        )

    def _expressions(self) -> Iterator[tuple[str, str]]:
        for place, entries in self._species_lists():
            for name, entry in entries.items():
                texts = (entry.kla, entry.saturation) if isinstance(entry, Gas) else (entry,)
                yield from ((f"{place}: {name}", text) for text in texts)
        yield from ((f"states: {name}: ode", state.ode) for name, state in self.states.items())
        yield from (
            (f"{'define' if k in self.define else 'rate'}: {k}", text) for k, text in self._formulas.items()
        )
        yield from (
            (f"learn: {name}: inputs", text) for name, block in self.learn.items() for text in block.inputs
        )
        yield from (
            (f"reactions: item {i + 1}: rate", reaction.rate) for i, reaction in enumerate(self.reactions)
        )
        if not self.reference:
            yield from ((f"observe: {name}", entry.value or name) for name, entry in self.observe.items())


def _check_name(name: str) -> None:
    require(
        expressions.NAME.fullmatch(name) and len(name) <= 100,
        "a name is letters, digits and _, with no digit first.",
    )
    require(name not in _RESERVED, f"this name is reserved for {_RESERVED.get(name)}. Use another.")
