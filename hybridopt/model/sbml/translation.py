"""An SBML model's quantities, sorted into the sections of a model file.

A species means here what it means in SBML's formulas: a concentration, or an amount if it has only substance
units or its compartment has no size. Each reaction's id names its rate in amount per time, and the compartments'
sizes stand in the coefficients.
"""

import functools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import casadi as ca

from ...base.errors import InputError, listed, located, warn
from ...base.records import require
from .. import expressions
from ..names import RESERVED, in_order, reached_through
from .events import Event, are_apart, events_of, require_independent
from .formulas import NO_VALUE, Formulas

_LONGEST_NAME = 80
_NO_VALUE = "has no finite value. Give it one: for infinity, a large number."
_TIME_UNITS = {1: "s", 60: "min", 3600: "h", 86400: "d"}
# What `export` notes of an element, since SBML has no place for it.
_OWN_NOTE = re.compile(r"<notes>\s*<p [^>]*>([^<&]{1,100})</p>\s*(?:<p [^>]*>[^<]*</p>\s*)*</notes>")
_OWN_UNIT = re.compile(r"(?:time )?in (.{1,40})")
OBSERVED = "observed"
LINEAR = "linear between rows"


def content_of(sbml: Any) -> dict[str, Any]:
    """What the model's file would hold. Raises an `InputError` that names the element if it cannot be had."""
    return _Translation(sbml).content()


class _Numeric(expressions.Arithmetic):
    """On numbers, as IEEE 754 has it. CasADi's folding of constants makes 0 of 0*NaN, and infinity of 0/0."""

    def apply(self, operation: str, operands: Sequence[ca.SX], node: expressions.Node) -> ca.SX:
        return ca.SX(super().apply(operation, [ca.DM(float(own)) for own in operands], node))


class _Translation:
    """All tables are keyed by the names in the model."""

    def __init__(self, sbml: Any) -> None:
        self._sbml = sbml
        references = [own for reaction in sbml.getListOfReactions() for own, _ in _participants(reaction)]
        elements = [*sbml.getListOfCompartments(), *sbml.getListOfSpecies(), *sbml.getListOfParameters()]
        elements += [own for own in references if own.isSetId() and sbml.getLevel() > 2]
        ids = [element.getId() for element in [*elements, *sbml.getListOfReactions()]]
        twice = [name for name, count in Counter(ids).items() if count > 1]
        require(not twice, f"the id {listed(twice)} is used twice. Rename one.")
        self._taken = {*ids, *RESERVED}
        unusable = {own for own in ids if own in RESERVED or len(own) > _LONGEST_NAME}
        self._names = {own: self._fresh(own) if own in unusable else own for own in ids}
        self._elements = {self._names[element.getId()]: element for element in elements}
        self._species = {self._names[own.getId()]: own for own in sbml.getListOfSpecies()}
        self._formulas = Formulas(sbml, self._name, self._rate_name)
        self._rates: dict[str, str] = {}  # the variables whose rate of change a formula reads
        self._local: dict[str, float] = {}
        self._assigned = self._rules(rule for rule in sbml.getListOfRules() if rule.isAssignment())
        self._driven = self._rules(rule for rule in sbml.getListOfRules() if rule.isRate())
        self._initial = self._rules(sbml.getListOfInitialAssignments())
        both = self._assigned.keys() & {*self._driven, *self._initial}
        require(not both, f"{listed(sorted(both))} has an assignment rule and another. Keep one.")
        self._events = events_of(sbml, self._formulas, self._name)
        self._reset = dict.fromkeys(name for event in self._events for name in event.assignments)
        for name in self._reset:
            is_open = name in self._elements and name not in self._assigned
            require(
                is_open, f"an event sets '{name}', which is a reaction or has an assignment rule. Keep one."
            )
        self._laws = {self._names[own.getId()]: self._law(own) for own in sbml.getListOfReactions()}
        self._define = self._assigned | self._laws
        self._amounts: dict[str, str] = {}  # the species that follow from their amount, and its name
        self._reactions = self._balances()

    def content(self) -> dict[str, Any]:
        self._define_rates()
        events = self._resets()
        values = self._start_values()
        sections: dict[str, dict[str, Any]] = {"species": {}, "states": {}, "inputs": {}, "parameters": {}}
        for name, element in self._elements.items():
            entry: dict[str, Any] = {"unit": _noted_unit(element)}
            start = values.get(self._amounts.get(name, name), math.nan)
            initial = {"initial": self._start_formula(name) or (start if math.isfinite(start) else None)}
            if name in self._assigned:
                continue
            if name in self._driven:
                sections["states"][name] = entry | initial | {"ode": self._driven[name]}
            elif name in self._species:
                sections["species"][self._amounts.get(name, name)] = entry | initial
            elif name in self._initial and name not in self._reset and self._is_fixed(self._initial[name]):
                self._define[name] = self._initial[name]  # so that it follows what is estimated
            elif name in self._held:
                require(math.isfinite(start), f"the {element.getElementName()} '{name}' {_NO_VALUE}")
                sections["states"][name] = entry | initial | {"ode": "0"}
            elif not math.isfinite(start):
                require(name not in self._read(), f"the {element.getElementName()} '{name}' {_NO_VALUE}")
                warn(f"'{name}' has no finite value and nothing reads it, so it is left out.")
            elif self._is_input(name):
                sections["inputs"][name] = entry | {"default": start}
                if LINEAR in _notes(element):
                    sections["inputs"][name]["interpolation"] = "linear"
            else:
                sections["parameters"][name] = entry | {"value": start}
        sections["parameters"] |= self._local
        if not sections["species"] and not sections["states"]:
            sections["states"][self._fresh("clock")] = {"initial": 0, "ode": "1"}
        read = self._read()
        marked = {name for name in self._assigned if OBSERVED in _notes(self._elements[name])}
        results = [name for name in self._assigned if name not in read or name in marked]
        observe: dict[str, Any] = {
            name: {} for name in [*self._species, *self._driven, *self._reset, *results]
        }
        observe |= {name: {"may_be_undefined": True} for name in results if not math.isfinite(values[name])}
        head = {"name": self._sbml.getId() or "sbml", "time_unit": _time_unit(self._sbml)}
        equations = {"define": self._define, "reactions": self._reactions, "events": events}
        return head | sections | equations | {"observe": observe}

    # Names.

    def _name(self, sbml_id: str) -> str:
        require(sbml_id in self._names, f"'{sbml_id}' is not declared. Correct the formula.")
        return self._names[sbml_id]

    def _fresh(self, name: str) -> str:
        name = name[:_LONGEST_NAME]
        stem, number = name, 1
        while name in self._taken:
            name = f"{stem}_{number}" if number > 1 else f"{stem}_"
            number += 1
        self._taken.add(name)
        return name

    def _rate_name(self, name: str) -> str:
        if name not in self._rates:
            self._rates[name] = self._fresh(f"{name}_rate")
        return self._rates[name]

    # Formulas.

    def _rules(self, rules: Any) -> dict[str, str]:
        """In Level 3 Version 2, one without a formula has no effect."""
        found: dict[str, str] = {}
        for rule in (rule for rule in rules if rule.isSetMath()):
            target = rule.getSymbol() if rule.getElementName() == "initialAssignment" else rule.getVariable()
            with located(f"the {rule.getElementName()} for '{target}'"):
                name = self._name(target)
                is_open = name in self._elements and name not in found
                require(is_open, "its target is a reaction, or has another such rule. Remove it.")
                found[name] = self._formulas.text(rule.getMath())
        return found

    def _law(self, reaction: Any) -> str:
        law = reaction.getKineticLaw()
        with located(f"reaction '{reaction.getId()}'"):
            has_law = law is not None and law.isSetMath()
            require(has_law, "it has no kinetic law. Give it one, even if that is 0.")
            local = {}
            for parameter in _local_parameters(law):
                own = parameter.getId()
                is_free = own not in self._taken and self._local_counts[own] == 1
                local[own] = self._fresh(own if is_free else f"{reaction.getId()}_{own}")
                value = parameter.getValue() if parameter.isSetValue() else math.nan
                require(math.isfinite(value), f"'{own}' {_NO_VALUE}")
                self._local[local[own]] = value
            return self._formulas.text(law.getMath(), local)

    @functools.cached_property
    def _local_counts(self) -> Counter[str]:
        laws = filter(None, (reaction.getKineticLaw() for reaction in self._sbml.getListOfReactions()))
        return Counter(parameter.getId() for law in laws for parameter in _local_parameters(law))

    def _read(self) -> set[str]:
        texts = [*self._define.values(), *self._driven.values()]
        texts += [text for reaction in self._reactions for text in reaction["stoichiometry"].values()]
        texts += [text for event in self._events for text in (event.when, *event.assignments.values())]
        return {name for text in texts for name in expressions.names_in(text)}

    def _is_input(self, name: str) -> bool:
        """A parameter that may vary and has no rule is set from outside."""
        element = self._elements[name]
        may_vary = element.getElementName() == "parameter" and not element.getConstant()
        return may_vary and name not in self._initial and name not in self._reset

    def _is_fixed(self, text: str) -> bool:
        """Whether it keeps its value throughout."""
        read = reached_through({name: [rule] for name, rule in self._assigned.items()}, [text])
        constants = self._elements.keys() - self._driven.keys() - self._species.keys() - self._reset.keys()
        return all(name in constants and not self._is_input(name) for name in read - self._assigned.keys())

    @functools.cached_property
    def _held(self) -> set[str]:
        """What only an event changes, or starts from other start values. It is a state that stays as it is."""
        started = {name for name, text in self._initial.items() if set(expressions.names_in(text)) - {"t"}}
        return {*started, *self._reset}

    def _reached(self, texts: Iterable[str]) -> set[str]:
        return reached_through({name: [text] for name, text in self._define.items()}, texts)

    # Events.

    def _resets(self) -> list[dict[str, Any]]:
        """A compartment that an event resizes keeps its amounts."""
        require_independent(self._events, self._reached)
        sizes = {name: self._size(name) or "1" for name in self._species if name in self._driven}
        resized = {name: size for name, size in sizes.items() if self._reached([size]) & self._reset.keys()}
        for name, size in resized.items():
            setters = [event for event in self._events if event.assignments.keys() & {name, size}]
            require(
                size in self._reset and len(setters) == 1,
                f"events resize the compartment of '{name}', which has a rate rule. Give it a reaction instead.",
            )
        entries = []
        for event in self._events:
            values = {}
            assignments = dict(event.assignments)
            for name, size in resized.items():
                if size in assignments:
                    assignments[name] = f"({assignments.get(name, name)})*{size}/({assignments[size]})"
            for name, text in assignments.items():
                amount = f"({text})*({self._size_for(event, name)})" if name in self._amounts else text
                values[self._amounts.get(name, name)] = expressions.write(expressions.parse(amount))
            entries.append(
                {"name": event.name, "when": event.when, "at_start": event.at_start, "set": values}
            )
        return entries

    def _size_for(self, event: Event, species: str) -> str:
        """The size of a species' compartment when this event's turn comes."""
        size = text = self._size(species) or "1"
        for other in self._events[: self._events.index(event)]:
            if self._reached([size]) & other.assignments.keys() and not are_apart(event, other):
                require(
                    size in other.assignments
                    and (other.when, other.at_start) == (event.when, event.at_start),
                    f"{event.label} sets '{species}', whose compartment {other.label} may resize at the same "
                    "instant. Merge them into one.",
                )
                text = other.assignments[size]
        return text

    # Balances.

    def _size(self, species: str) -> str | None:
        """The compartment by which its amount is divided, if it is."""
        element = self._species[species]
        with located(f"species '{element.getId()}'"):
            name = self._name(element.getCompartment())
        is_point = self._elements[name].getSpatialDimensionsAsDouble() == 0
        return None if element.getHasOnlySubstanceUnits() or is_point else name

    def _balances(self) -> list[dict[str, Any]]:
        free = [name for name in self._species if name not in self._assigned and name not in self._driven]
        diluted: dict[str, dict[str, str]] = {}
        for name in free:
            size = self._size(name)
            if size in self._driven and size not in self._reset:
                diluted.setdefault(size, {})[name] = f"-{name}"
            elif size and not self._is_fixed(size):
                self._amounts[name] = self._fresh(f"{name}_amount")
                self._define[name] = f"{self._amounts[name]}/{size}"
        reactions = []
        for reaction in self._sbml.getListOfReactions():
            name = self._names[reaction.getId()]
            with located(f"reaction '{reaction.getId()}'"):
                if stoichiometry := self._stoichiometry(reaction):
                    reactions.append({"name": name, "rate": name, "stoichiometry": stoichiometry})
        for size, stoichiometry in diluted.items():
            rate = f"{self._rate_name(size)}/{size}"
            name = self._fresh(f"dilution_in_{size}")
            reactions.append({"name": name, "rate": rate, "stoichiometry": stoichiometry})
        return reactions

    def _stoichiometry(self, reaction: Any) -> dict[str, str]:
        sums: dict[str, list[str]] = {}
        for reference, sign in _participants(reaction):
            name = self._name(reference.getSpecies())
            require(name in self._species, f"'{name}' is not a species. Correct it.")
            if not self._species[name].getBoundaryCondition():
                is_set = name in self._assigned or name in self._driven or self._species[name].getConstant()
                require(not is_set, f"'{name}' is constant or has a rule. Make it a boundary species.")
                sums.setdefault(name, []).append(f"{sign}({self._coefficient(reference)})")
        found = {}
        for name, terms in sums.items():
            text = f"({' '.join(terms)})"
            if factor := self._species[name].getConversionFactor() or self._sbml.getConversionFactor():
                text += f"*{self._name(factor)}"
            if (size := self._size(name)) and name not in self._amounts:
                text += f"/{size}"
            found[self._amounts.get(name, name)] = expressions.write(expressions.parse(text))
        return found

    def _coefficient(self, reference: Any) -> str:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self._formulas.text(reference.getStoichiometryMath().getMath())
        if reference.getLevel() > 2 and reference.isSetId():
            return self._names[reference.getId()]
        value = reference.getStoichiometry() / reference.getDenominator()
        require(math.isfinite(value), f"'{reference.getSpecies()}' has no stoichiometry. Give it one.")
        return repr(value)

    def _define_rates(self) -> None:
        for name, rate in self._rates.items():
            require(
                name not in self._define and name != "t",
                f"it takes rateOf '{name}', which follows from a formula. Write out that derivative.",
            )
            acting = [reaction for reaction in self._reactions if name in reaction["stoichiometry"]]
            terms = [f"({reaction['stoichiometry'][name]})*({reaction['rate']})" for reaction in acting]
            self._define[rate] = self._driven.get(name) or " + ".join(terms) or "0"

    # Start values.

    def _start_values(self) -> dict[str, float]:
        """Of every name at time zero. What the file leaves open is NaN."""
        texts = {name: self._stated(name) for name in self._elements} | self._define | self._initial
        for name, amount in self._amounts.items():
            texts[name] = self._initial.get(name, self._stated(name))
            texts[amount] = f"{name}*{self._size(name)}"
        values = {"t": 0.0} | self._local
        for name in in_order({name: [text] for name, text in texts.items()}):
            values[name] = float(expressions.evaluate(texts[name], values, _Numeric()))
        unset = {name for name in self._elements if texts[name] == NO_VALUE and name not in self._species}
        for name in [*self._initial, *self._species]:
            if name not in self._assigned and not math.isfinite(values[name]):
                for missing in sorted(
                    unset & reached_through({k: [v] for k, v in texts.items()}, [texts[name]])
                ):
                    kind = self._elements[missing].getElementName()
                    raise InputError(f"the start of '{name}' reads the {kind} '{missing}', which {_NO_VALUE}")
        if broken := listed(name for name in self._initial if not math.isfinite(values[name])):
            raise InputError(f"the initial assignment for {broken} has no finite value. Check what it reads.")
        return values

    def _start_formula(self, name: str) -> str | None:
        """For the state of this name or of its amount, if its start follows from an initial assignment's names."""
        text = self._initial.get(name, self._stated(name))
        if name in self._amounts:
            if name not in self._initial and self._species[name].isSetInitialAmount():
                return None
            text = f"({text})*{self._size(name)}"
        follows = name in self._initial or not self._reached([text]).isdisjoint(self._initial)
        is_stated = name in self._initial or self._stated(name) != NO_VALUE
        if not follows or not is_stated or not set(expressions.names_in(text)) - {"t"}:
            return None
        return expressions.write(expressions.parse(text))

    def _stated(self, name: str) -> str:
        element = self._elements[name]
        kind = element.getElementName()
        value, unit = math.nan, ""
        if kind == "species" and element.isSetInitialAmount():
            size = self._size(name)
            value, unit = element.getInitialAmount(), f"/{size}" if size else ""
        elif kind == "species" and element.isSetInitialConcentration():
            value = element.getInitialConcentration()
            unit = "" if self._size(name) else f"*{self._name(element.getCompartment())}"
        elif kind == "compartment" and element.isSetSize():
            value = element.getSize()
        elif kind == "parameter" and element.isSetValue():
            value = element.getValue()
        elif kind == "speciesReference":
            value = element.getStoichiometry()
        return f"{value!r}{unit}" if math.isfinite(value) else NO_VALUE


def _participants(reaction: Any) -> Iterator[tuple[Any, str]]:
    yield from ((reference, "-") for reference in reaction.getListOfReactants())
    yield from ((reference, "+") for reference in reaction.getListOfProducts())


def _local_parameters(law: Any) -> Any:
    return law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()


def _notes(element: Any) -> list[str]:
    found = _OWN_NOTE.fullmatch(element.getNotesString().strip())
    return found[1].split("; ") if found else []


def _noted_unit(element: Any) -> str | None:
    return next((found[1] for note in _notes(element) if (found := _OWN_UNIT.fullmatch(note))), None)


def _time_unit(sbml: Any) -> str | None:
    """Only one that the file states. Level 2's default is the second, whatever its author had in mind."""
    name = sbml.getTimeUnits() if sbml.getLevel() > 2 else "time"
    if name == "second":
        return "s"
    definition = sbml.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1 or not definition.getUnit(0).isSecond():
        return _noted_unit(sbml)
    unit = definition.getUnit(0)
    seconds = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 300)
    if seconds not in _TIME_UNITS:
        warn(
            f"its unit of time is {seconds:g} s, which is none of {listed(_TIME_UNITS.values())}. The data's times are "
            "not converted, so give them in that unit."
        )
    return _TIME_UNITS.get(seconds)
