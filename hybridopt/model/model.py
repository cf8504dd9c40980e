"""The model as plain, checked data, and its file."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..base import files
from ..base.errors import InputError, listed, located, require_known, unknown
from ..base.records import parse, plain, require
from ..learners import MLP, Learner
from . import expressions, harvest, hybrids
from .effects import check_effects
from .groups import parse_with_groups
from .names import RESERVED
from .sbml.document import read_document
from .sbml.translation import content_of
from .sections import Sections
from .variables import Variables

FORMAT = 1
_LONGEST_NAME = 100  # far above any use; names go into messages and exported code
_LEAST_EIGENVALUE = 1e-9  # of the correlations; below it they are singular, to rounding


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(Sections):
    """Balances, learned blocks and observations. Its fields are the sections of the model file.

    Make one with `Model.load`, `Model.from_toml` or a `ModelBuilder`. It cannot be changed afterwards.

    name: the model's name.
    time_unit: the unit of time in its equations, to which the data's times are converted.
    log_tolerance: the relative error allowed when online logs are downsampled; 0 keeps every reading.
    volume: the vessel's volume. Without it there is no dilution, and no feeds or samples.
    species: concentrations, whose feed, outflow and dilution terms are generated.
    states: any other differential equations, as written.
    inputs: known signals, read from the data.
    feeds, outflows: volumes per time, with what they carry in or hold back.
    gas: the species that are exchanged with the gas phase.
    parameters: constants, known or estimated.
    define: named expressions.
    learn: the learned blocks.
    reactions: rates per volume, with their stoichiometry.
    events: resets of states, at given times or when a condition becomes true.
    observe: what is measured, and with what noise.
    harvest: the results that are measured once per run, such as a titre or a quality attribute.
    discrepancy: the measured species to which a fit adds a Gaussian process on the balances' errors.
    parallel, reference: a lagged (FIR, AR or ARX) model, of the balances' residuals or in their place.
    columns: where a variable is in the data, if not under its own name.

    Raises InputError, naming the entry, if one is wrong or they do not fit together.

    Example:
        model = ho.Model.load("model.toml")
        model.with_learner(ho.RBF(8)).save("rbf.toml")
    """

    @classmethod
    def load(cls, path: files.PathLike) -> "Model":
        """Read a model file.

        path: the TOML file. Its name without the suffix is the model's, unless the file gives one.

        Raises InputError, naming the file and the entry, if it cannot be read or holds no valid model.

        Example:
            model = ho.Model.load("model.toml")
        """
        with located(str(path)):
            content = {"name": Path(path).stem} | files.read_toml(path)
            return parse_with_groups(cls, files.versioned(content, FORMAT))

    @classmethod
    def from_toml(cls, text: str) -> "Model":
        """Read a model from text.

        text: what a model file would hold.

        Raises InputError, naming the entry, if the text is not TOML or holds no valid model.

        Example:
            model = ho.Model.from_toml('states.X = { initial = 1, ode = "0.3*X" }')
        """
        return parse_with_groups(cls, files.versioned(files.parse_toml(text), FORMAT))

    @classmethod
    def from_sbml(cls, path: files.PathLike) -> "Model":
        """Read an SBML file of Level 2 or 3. It needs the `sbml` extra.

        path: the file. Its ids become the model's names, and each reaction's id names its rate.

        Raises InputError, naming the file and the element, if it is no valid SBML or holds what a model cannot:
        delays, algebraic rules, fast reactions or packages.

        Example:
            model = ho.Model.from_sbml("published.xml").hybrid(learn=["v2"], estimate=["k1"])
        """
        with located(str(path)):
            document = read_document(path)
            return parse(cls, content_of(document.getModel()))

    def to_toml(self) -> str:
        """The text of the model's file, which `from_toml` reads back."""
        return files.toml_text(plain(self), nested=("learn",))

    def save(self, path: files.PathLike) -> None:
        """Write the model's file to `path`. Raises InputError if that cannot be written."""
        files.write(path, self.to_toml())

    def with_learner(self, learner: Learner, block: str | None = None) -> "Model":
        """A copy with another learner in one learned block or, by default, wherever there is one."""
        chosen = list(self.learn) if block is None else [block]
        require_known("learned block", chosen, self.learn)
        if block is None and self.variables.lagged is not None:
            lagged = replace(self.variables.lagged, learner=learner)
            return replace(self, parallel=lagged) if self.parallel else replace(self, reference=lagged)
        require(self.learn, f"the model '{self.name}' has no learned block.")
        changed = {name: replace(self.learn[name], learner=learner) for name in chosen}
        return replace(self, learn={**self.learn, **changed})

    def with_parameters(self, **values: float) -> "Model":
        """A copy with other parameter values or starting guesses."""
        require_known("parameter", values, self.parameters)
        changed = {name: replace(self.parameters[name], value=value) for name, value in values.items()}
        return replace(self, parameters={**self.parameters, **changed})

    def hybrid(
        self,
        *,
        learn: str | Sequence[str] = (),
        correct: str | Sequence[str] = (),
        estimate: str | Sequence[str] = (),
        inputs: str | Sequence[str] = (),
        learner: Learner | None = None,
    ) -> "Model":
        """A hybrid copy, with rates learned or corrected, and parameters estimated.

        learn:    the rates to replace by a learner each: reactions, entries of `[define]`, or parameters
        correct:  those to multiply by a learned, positive factor that starts at 1
        estimate: the parameters to estimate, and the states whose start values to estimate
        inputs:   what the learners read; by default, the variables that each rate reads now, except responses
        learner:  by default, a network of four nodes

        Raises InputError for a name that the model does not have.

        Example:
            model.hybrid(correct="growth", estimate=["Y"], inputs=["S", "T"])
        """
        learn, correct, estimate, inputs = (
            [names] if isinstance(names, str) else list(names) for names in (learn, correct, estimate, inputs)
        )
        has_learner = learn or correct
        require(has_learner or not inputs, "inputs are for a learner. Name a rate to learn or to correct.")
        for verb, names in (("learn", learn), ("correct", correct), ("estimate", estimate)):
            hybrids.require_read(self, verb, names)
        parameters = [name for name in estimate if name not in self.variables.states]
        hybrids.require_apart(self, learn, [*correct, *parameters])
        model = self
        for name in estimate:
            model = hybrids.with_estimated(model, name)
        for name in correct:
            model = hybrids.with_correction(model, name, learner or MLP([4]), inputs)
        for name in learn:
            model = hybrids.with_learned(model, name, learner or MLP([4]), inputs)
        return model

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={self.variables.shown}, learned={list(self.variables.outputs)})"

    @functools.cached_property
    def variables(self) -> Variables:
        """The model's variables by role, as the other packages read them. It is not public API."""
        return Variables(self)

    @classmethod
    def _parse(cls, data: Any) -> Self:
        if not isinstance(data, dict) or not data.get("harvest"):
            return super()._parse(data)
        written = parse(Sections, data)
        return cls(**harvest.translated(written, Variables(written).declared))

    def _plain(self) -> Any:
        short = plain(harvest.untranslated(self))
        return {key: short.get(key, value) for key, value in super()._plain().items() if short.get(key, True)}

    # Checks.

    def _check(self) -> None:
        self._check_declarations()
        declared = self.variables.declared
        has_equations = self.variables.states or self.reference
        require(has_equations, "the model has no state. Add a [species] or [states] entry.")
        require(self.volume or not self.variables.flows, "feeds and outflows need a [volume]. Add one.")
        require(0 <= (self.log_tolerance or 0) < 1, "log_tolerance must be from 0 to below 1.")
        self._check_events()
        for place, names in self.variables.species_lists():
            with located(place):
                require_known("species", names, self.species)
        known = {*declared, "t", "pi", *(f"measured({name})" for name in self.observe)}
        for place, text in self.variables.expressions():
            with located(place):
                for name in expressions.names_in(text):
                    if name not in known:
                        raise unknown("name", name, [*declared, "t"] if "(" not in name else sorted(known))
                    if (entry := self.inputs.get(name)) and entry.group and not entry.of:
                        raise InputError(
                            f"'{name}' is a column of groups, which act through their effects. "
                            "Remove it here, or make it a category with categorical = true in place of group."
                        )
        for name, observation in self.observe.items():
            with located(f"observe: {name}"):
                _check_name(name)
                if name in self.variables.signals:
                    raise InputError("this is read from the data as an input. Use another name.")
                if name in declared and observation.value not in (None, name):
                    raise InputError("the name is taken. Use another.")
        with located("observe"):
            eigenvalues = np.linalg.eigvalsh(self.variables.correlation)
            require(np.all(eigenvalues > _LEAST_EIGENVALUE), "the correlations contradict each other.")
        check_effects(self.variables)
        self.variables.order  # noqa: B018 - raises on a circular definition
        with located("initial"):
            self.variables.start_formulas  # noqa: B018 - likewise
        for trigger in self.variables.triggers:
            if learned := listed(sorted(trigger.reads & self.variables.outputs.keys())):
                # Its drift in a draw comes in steps, which could pass a threshold unnoticed.
                raise InputError(
                    f"events: the condition of {trigger.label} reads the learned {learned}. Use a state."
                )
        self._check_limiting_constants()
        self._check_lagged()
        require(
            not (self.harvest and self.variables.lagged),
            "harvest: a result follows from a whole run, so it takes no [parallel] or [reference]. Remove one.",
        )
        with located("discrepancy"):
            self._check_discrepancy()

    def _check_declarations(self) -> None:
        for name in self.learn:
            is_valid = expressions.NAME.fullmatch(name)
            require(is_valid, f"learn: '{name}' is not a valid name. Use letters, digits and _.")
        taken: dict[str, str] = {}
        for section, names in self.variables.sections.items():
            for name in names:
                with located(f"{section}: {name}"):
                    _check_name(name)
                    require(name not in taken, f"the name is taken, in [{taken.get(name)}]. Use another.")
                taken[name] = section
        for column, indicators in self.variables.categories.items():
            with located(f"inputs: {next(iter(indicators))}: of"):
                if column in taken:
                    raise InputError(f"'{column}' is a variable too. Remove it from [{taken[column]}].")
                labels = {label.casefold() for label in indicators.values()}
                are_distinct = len(labels) == len(indicators)
                require(are_distinct, f"a category of '{column}' is listed twice. Keep one.")

    def _check_events(self) -> None:
        with located("rules"):
            for rule in self.variables.rules:
                rule.check(self)
                require(rule.column not in self.variables.declared, f"'{rule.column}' is taken. Rename it.")
        for number, event in enumerate(self.events, 1):
            with located(f"events: item {number}: set"):
                if fixed := listed(name for name in event.set if name in self.parameters):
                    raise InputError(f'{fixed} is a parameter. Move it to [states], with ode = "0".')
                require_known("state", event.set, self.variables.states)
        if self.volume and self.volume.withdrawn:
            require(
                not any(self.volume.name in event.set for event in self.events),
                "volume: withdrawn would count an event's change of volume twice. Remove one of them.",
            )
            require(
                not isinstance(self.volume.initial, str),
                "volume: withdrawn needs a number in initial. Give one.",
            )
            with located("volume: withdrawn"):
                require_known("outflow", [self.volume.withdrawn], ["sample", *self.outflows])

    def _check_limiting_constants(self) -> None:
        """At zero the rate is 0/0 once the species runs out, and below zero it has a pole."""
        known = {name: p.value for name, p in self.parameters.items() if not (p.estimate or p.per_run)}
        for number, reaction in enumerate(self.reactions, 1):
            for species, half in reaction.limited_by.items():
                if known.keys() >= set(expressions.names_in(half)):
                    value = float(expressions.evaluate(half, known))
                    require(
                        0 < value < np.inf,
                        f"reactions: item {number}: limited_by: {species}: the constant is {value:g}. "
                        "Give a positive concentration.",
                    )

    def _check_discrepancy(self) -> None:
        variables = self.variables
        require_known("measured species or state", self.discrepancy, variables.correctable)
        is_stepwise = variables.lagged or variables.measured
        require(
            not (self.discrepancy and is_stepwise),
            "it corrects whole runs, so it takes no [parallel] or measured(). Remove one of them.",
        )

    def _check_lagged(self) -> None:
        require(not (self.parallel and self.reference), "a model has [parallel] or [reference], not both.")
        lagged = self.variables.lagged
        if lagged is None:
            return
        with located("parallel" if self.parallel else "reference"):
            require(self.observe, "there is nothing to predict. Add an [observe] section.")
            if self.reference and self.variables.states:
                raise InputError("it uses no balances. Remove the states, or use [parallel].")
            if self.reference and lagged.past_residuals:
                raise InputError("with no balances there are no residuals to lag.")
            if lagged.mode == "free" and self.variables.measured:
                raise InputError('a free-run simulation cannot use measured(). Set mode = "one-step".')
            signals = [name for name in self.variables.signals if name not in self.variables.measured]
            require_known("input", lagged.inputs, signals)
            require_known("input", lagged.past, [*signals, *self.observe])


def _check_name(name: str) -> None:
    is_valid = expressions.NAME.fullmatch(name) and len(name) <= _LONGEST_NAME
    require(is_valid, "a name is letters, digits and _, with no digit first.")
    require(name not in RESERVED, f"this name is reserved for {RESERVED.get(name)}. Use another.")
