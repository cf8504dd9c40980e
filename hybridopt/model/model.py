"""The model as plain, checked data, and its file."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..base import files
from ..base.errors import InputError, located, unknown
from ..base.records import require
from ..learners import Learner
from . import expressions
from .sections import Sections
from .variables import Variables

FORMAT = 1
_RESERVED = {
    "t": "time",
    "run": "the run column",
    "sample": "the column of sample volumes",
    "time": "the time column",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(Sections):
    """Balances, learned blocks and observations. Its fields are the sections of the model file.

    Make one with `Model.load`, `Model.from_toml` or a `ModelBuilder`.
    """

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
        if block is None and self.variables.lagged is not None:
            lagged = replace(self.variables.lagged, learner=learner)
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
        return f"Model({self.name!r}, states={list(self.variables.states)}, learned={list(self.variables.outputs)})"

    @functools.cached_property
    def variables(self) -> Variables:
        """The model's variables by role, as the other packages read them. It is not public API."""
        return Variables(self)

    # Checks.

    def _check(self) -> None:
        self._check_declarations()
        declared = self.variables.declared
        require(
            self.variables.states or self.reference,
            "the model has no state. Add a [species] or [states] entry.",
        )
        require(self.volume or not self.variables.flows, "feeds and outflows need a [volume]. Add one.")
        require(0 <= (self.log_tolerance or 0) < 1, "log_tolerance must be from 0 to below 1.")
        for place, names in self.variables.species_lists():
            for name in [name for name in names if name not in self.species][:1]:
                raise InputError(f"{place}: {unknown('species', name, self.species)}")
        known = {*declared, "t", "pi", *(f"measured({name})" for name in self.observe)}
        for place, text in self.variables.expressions():
            with located(place):
                for name in [name for name in expressions.names_in(text) if name not in known][:1]:
                    raise unknown("name", name, [*declared, "t"] if "(" not in name else sorted(known))
        for name, observation in self.observe.items():
            with located(f"observe: {name}"):
                _check_name(name)
                require(
                    name not in self.variables.signals,
                    "this is read from the data as an input. Use another name.",
                )
                require(
                    name not in declared or observation.value in (None, name),
                    "the name is taken. Use another.",
                )
        with located("observe"):
            require(
                np.all(np.linalg.eigvalsh(self.variables.correlation) > 1e-9),
                "the correlations contradict each other.",
            )
        self.variables.order  # noqa: B018 - raises on a circular definition
        self._check_lagged()

    def _check_declarations(self) -> None:
        for name in self.learn:
            require(
                expressions.NAME.fullmatch(name), f"learn: '{name}' is no name. Use letters, digits and _."
            )
        taken: dict[str, str] = {}
        for section, names in self.variables.sections.items():
            for name in names:
                with located(f"{section}: {name}"):
                    _check_name(name)
                    require(name not in taken, f"the name is taken, in [{taken.get(name)}]. Use another.")
                taken[name] = section

    def _check_lagged(self) -> None:
        require(not (self.parallel and self.reference), "a model has [parallel] or [reference], not both.")
        if (lagged := self.variables.lagged) is None:
            return
        with located("parallel" if self.parallel else "reference"):
            require(self.observe, "there is nothing to predict. Add an [observe] section.")
            require(
                self.parallel or not self.variables.states,
                "it uses no balances. Remove the states, or use [parallel].",
            )
            require(
                self.parallel or not lagged.past_residuals, "with no balances there are no residuals to lag."
            )
            require(
                lagged.mode == "one-step" or not self.variables.measured, "a free run cannot use measured()."
            )
            signals = [name for name in self.variables.signals if name not in self.variables.measured]
            for names, known in ((lagged.inputs, signals), (lagged.past, [*signals, *self.observe])):
                for name in [name for name in names if name not in known][:1]:
                    raise unknown("input", name, known)


def _check_name(name: str) -> None:
    require(
        expressions.NAME.fullmatch(name) and len(name) <= 100,
        "a name is letters, digits and _, with no digit first.",
    )
    require(name not in _RESERVED, f"this name is reserved for {_RESERVED.get(name)}. Use another.")
