"""SBML Level 3 Version 2. Feeds, outflows and gas exchange are reactions, in a compartment that grows."""

import html
import math
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

from ..base.errors import import_extra, listed
from ..base.records import require
from ..data.read import Data, as_runs
from ..dynamics.grid import Grid
from ..dynamics.simulation import started
from ..model.experiment import bind
from ..model.model import Model
from ..model.reach import reached
from ..model.sbml.translation import LINEAR, OBSERVED
from ..model.variables import Trigger
from ..results.predictor import Predictor
from .naming import Names, correction_notes
from .symbolic import ExportForm
from .walk import is_flag, number

_RESERVED = "time avogadro pi exponentiale true false inf INF infinity nan NaN notanumber".split()
_NODES = {
    sp.Add: "PLUS",
    sp.Mul: "TIMES",
    sp.Pow: "FUNCTION_POWER",
    sp.log: "FUNCTION_LN",
    sp.atan: "FUNCTION_ARCTAN",
    sp.Lt: "RELATIONAL_LT",
    sp.Le: "RELATIONAL_LEQ",
    sp.Gt: "RELATIONAL_GT",
    sp.Ge: "RELATIONAL_GEQ",
    sp.Eq: "RELATIONAL_EQ",
    sp.Ne: "RELATIONAL_NEQ",
    sp.And: "LOGICAL_AND",
    sp.Or: "LOGICAL_OR",
    sp.Not: "LOGICAL_NOT",
}


def write(source: Model | Predictor, path: Path, run: Data | None = None) -> dict[Path, str | bytes]:
    libsbml = import_extra("libsbml", "sbml")
    form = ExportForm(source, eventful=True)
    start = form.initial | form.parameters
    for symbol in form.inputs:
        entry = form.model.inputs.get(symbol.name)
        start[symbol] = (entry.default or 0.0) if entry else 0.0
    grid = None
    formulas = form.model.variables.start_formulas
    if run is not None:
        grid, given = _run(form, run)
        start |= given
        formulas = {
            k: text for (k, text), flag in zip(formulas.items(), grid.rows[0, grid.layout.starts]) if flag
        }
    unknown = [symbol for symbol, value in start.items() if math.isnan(value)]
    require(not unknown, f"SBML needs a start value for {listed(unknown)}. Give one in the model, or a run.")
    document = _Document(libsbml, form, 0.0 if grid is None else grid.time[0])
    document.declare(start)
    document.react()
    document.start_from(formulas)
    document.reset(grid)
    if grid is not None:
        document.schedule(grid)
    return {path: libsbml.writeSBMLToString(document.document)}


def _run(form: ExportForm, run: Data) -> tuple[Grid, dict[sp.Symbol, float]]:
    predictor = form.source.predictor
    runs = as_runs(run, predictor.model)
    require(len(runs) == 1, f"SBML holds one run. Choose one of {listed(runs.names)} (--run).")
    experiments = bind(predictor.model, runs)
    grid = Grid.of(predictor.model, experiments)
    carried = predictor.model.variables.integrated
    members = predictor.record.members
    starts = [
        dict(zip(carried, started(own.system, grid, own.start_rule.values(experiments))[0]))
        for own in members
    ]
    origins = form.source.origin.items()
    given = {sp.Symbol(new): float(starts[k][name]) for new, (k, name) in origins if name in carried}
    return grid, given | dict(zip(form.inputs, grid.rows[0, grid.layout.value]))


def _require_unambiguous(model: Model, trigger: Trigger, grid: Grid | None) -> None:
    """A volume and a run's boluses are set in stages, and a condition would see the values in between."""
    species = trigger.reads.intersection(model.species)
    for k, event in enumerate(model.events):
        if model.volume and model.volume.name in event.set:
            require(
                species <= (set(event.set) if k == trigger.event else set()),
                f"SBML cannot hold {trigger.label}, which reads {listed(sorted(species))} while an event changes the "
                "volume. Give its times in `at`.",
            )
    if grid is not None:
        layout = grid.layout
        values = grid.rows[:, layout.value]
        has_events = grid.rows[:, layout.events].any(axis=1)
        read = reached(model, model.events[trigger.event].set.values()) - trigger.reads
        steps = np.diff(values, axis=0, prepend=values[:1])[:, [k in read for k in model.variables.signals]]
        is_due = (grid.rows[:, layout.early] + grid.rows[:, layout.late])[:, trigger.event] > 0
        clashes = has_events if trigger.unknowns else is_due & (has_events | steps.any(axis=1))
        require(
            not clashes.any(),
            f"SBML cannot keep the order of {trigger.label} and what the run does at time "
            f"{grid.time[clashes.argmax()]:g}. Export the model without the run.",
        )


class _Document:
    """SBML's clock starts at zero, and the model's at `offset`."""

    def __init__(self, libsbml: ModuleType, form: ExportForm, offset: float) -> None:
        self.libsbml = libsbml
        self.form = form
        self.offset = offset
        self.names = Names(form, _RESERVED)
        self.document = libsbml.SBMLDocument(3, 2)
        self.sbml = self.document.createModel()
        model = form.model
        self.volume = sp.Symbol(model.volume.name) if model.volume else form.fresh("vessel")
        self.sbml.setId(self.names.fresh(model.name))
        notes = [model.time_unit and f"time in {model.time_unit}", *correction_notes(form, self.names)]
        self._describe(self.sbml, model.name, *notes)

    def declare(self, start: Mapping[sp.Symbol, float]) -> None:
        form = self.form
        model = form.model
        vessel = self._named(self.sbml.createCompartment(), self.volume)
        vessel.setSpatialDimensions(3)
        vessel.setSize(start.get(self.volume, 1.0))
        vessel.setConstant(not model.volume)
        for state in form.states:
            if state.name in model.species:
                species = self._named(self.sbml.createSpecies(), state)
                species.setCompartment(vessel.getId())
                species.setInitialConcentration(start[state])
                species.setHasOnlySubstanceUnits(False)
                species.setBoundaryCondition(False)
                species.setConstant(False)
                continue
            if state != self.volume:
                self._parameter(state, start[state])
            self._assign(self.sbml.createRateRule(), state, form.derivatives[state])
        for symbol in [*form.inputs, *form.parameters]:
            self._parameter(symbol, start[symbol], constant=symbol in form.parameters)
        for symbol, value in (form.definitions | form.observed_formulas()).items():
            self._parameter(symbol, None)
            self._assign(self.sbml.createAssignmentRule(), symbol, value)

    def react(self) -> None:
        """A coefficient that is no plain number goes into a rate of its own, which every simulator runs."""
        form = self.form
        model = form.model
        for k, reaction in enumerate(model.reactions, 1):
            coefficients = {name: form.expression(text) for name, text in reaction.stoichiometry.items()}
            rate = form.expression(reaction.law) * self.volume
            self._reactions(reaction.name or f"reaction{k}", rate, coefficients)
        for name, feed in model.feeds.items():
            composition = {species: form.expression(text) for species, text in feed.composition.items()}
            self._reactions(f"{name}_in", sp.Symbol(name), composition)
        for name, flow in model.outflows.items():
            retained = {species: form.expression(flow.retain.get(species, "0")) for species in model.species}
            passing = {species: (share - 1) * sp.Symbol(species) for species, share in retained.items()}
            self._reactions(f"{name}_out", sp.Symbol(name), passing)
        for name, gas in model.gas.items():
            transfer = form.expression(gas.kla) * (form.expression(gas.saturation) - sp.Symbol(name))
            self._reactions(f"{name}_transfer", transfer * self.volume, {name: sp.Integer(1)})

    def start_from(self, formulas: Mapping[str, str]) -> None:
        for name, text in formulas.items():
            assignment = self.sbml.createInitialAssignment()
            assignment.setSymbol(self.names(sp.Symbol(name)))
            assignment.setMath(self._math(self.form.expression(text)))

    def reset(self, grid: Grid | None) -> None:
        """The model's `[[events]]`. A new volume keeps the amounts in SBML, so a second event sets all species."""
        form = self.form
        model = form.model
        for own in model.variables.triggers:
            _require_unambiguous(model, own, grid)
            entry = model.events[own.event]
            values = {sp.Symbol(name): form.expression(text) for name, text in entry.set.items()}
            stages = [values]
            if self.volume in values and model.species:
                kept = {sp.Symbol(name): sp.Symbol(name) for name in model.species}
                stages = [{self.volume: values.pop(self.volume)}, kept | values]
            holds = form.expression(f"where({own.text}, 1, 0)")
            condition = holds.args[0].cond if is_flag(holds) else sp.Ne(holds, 0, evaluate=False)
            for rank, assignments in enumerate(stages):
                event = self.sbml.createEvent()
                event.setId(self.names.fresh(entry.name or f"event{own.event + 1}"))
                event.setUseValuesFromTriggerTime(True)
                if len(stages) > 1 or len(model.events) > 1:
                    event.createPriority().setMath(self._math(sp.Integer(-2 * own.event - rank)))
                trigger = event.createTrigger()
                is_due = grid is not None and not own.unknowns and grid.rows[0, grid.layout.early][own.event]
                trigger.setInitialValue(not (entry.at_start or is_due))
                trigger.setPersistent(True)
                trigger.setMath(self._math(condition))
                for symbol, value in assignments.items():
                    self._assign(event.createEventAssignment(), symbol, value)

    def schedule(self, grid: Grid) -> None:
        """Events at one time run in order: signals, then what the states will be, the volume, the species."""
        form = self.form
        layout = grid.layout
        values = grid.rows[:, layout.value]
        slopes = grid.rows[:, layout.slope]
        ramps = {i: form.fresh(f"{form.inputs[i]}_slope") for i in np.flatnonzero(slopes.any(axis=0))}
        for i, symbol in ramps.items():
            self._parameter(symbol, slopes[0, i])
            self._assign(self.sbml.createRateRule(), form.inputs[i], symbol)
        volumes, after = form.events
        jumping = [state for state in form.states if state != self.volume and after[state] != state]
        kept = {state: form.fresh(f"{state}_next") for state in jumping if grid.rows[:, layout.events].any()}
        for symbol in kept.values():
            self._parameter(symbol, 0.0)
        for node in grid.left:
            changed = np.flatnonzero((values[node] != values[node - 1]) | (slopes[node] != slopes[node - 1]))
            signals = {form.inputs[i]: number(values[node, i]) for i in changed if node}
            stages = [signals | {ramps[i]: number(slopes[node, i]) for i in changed if node and i in ramps}]
            if grid.rows[node, layout.events].any():
                amounts = dict(zip(volumes, map(number, grid.rows[node, layout.events])))
                stages += [
                    {kept[state]: after[state].xreplace(amounts) for state in jumping},
                    {self.volume: after[self.volume].xreplace(amounts)},
                    dict(kept),
                ]
            for rank, assignments in enumerate(stages):
                if assignments:
                    self._event(grid.time[node] - self.offset, -rank, assignments)

    def _event(self, time: float, priority: int, assignments: Mapping[sp.Symbol, sp.Expr]) -> None:
        event = self.sbml.createEvent()
        event.setId(self.names.fresh(f"event{self.sbml.getNumEvents()}"))
        event.setUseValuesFromTriggerTime(False)
        event.createPriority().setMath(self._math(sp.Integer(priority)))
        trigger = event.createTrigger()
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        trigger.setMath(self._node("RELATIONAL_GEQ", self._clock(), self._math(number(time))))
        for symbol, value in assignments.items():
            self._assign(event.createEventAssignment(), symbol, value)

    def _reactions(self, name: str, rate: sp.Expr, coefficients: Mapping[str, sp.Expr]) -> None:
        plain = {k: float(value) for k, value in coefficients.items() if value.is_number and value != 0}
        entries = [(name, rate, plain)] if plain else []
        for species, value in coefficients.items():
            if not value.is_number:
                sign = -1 if value.could_extract_minus_sign() else 1
                entries.append((f"{name}_{species}", rate * (sign * value), {species: sign}))
        for label, law, amounts in entries:
            reaction = self.sbml.createReaction()
            reaction.setId(self.names.fresh(label))
            self._describe(reaction, label)
            reaction.setReversible(True)  # a learned rate may have either sign
            for species, amount in amounts.items():
                reference = reaction.createProduct() if amount > 0 else reaction.createReactant()
                reference.setSpecies(self.names(sp.Symbol(species)))
                reference.setStoichiometry(abs(amount))
                reference.setConstant(True)
            for species in self.form.model.species:
                if sp.Symbol(species) in law.free_symbols and species not in amounts:
                    reaction.createModifier().setSpecies(self.names(sp.Symbol(species)))
            reaction.createKineticLaw().setMath(self._math(law))

    def _parameter(self, symbol: sp.Symbol, value: float | None, constant: bool = False) -> None:
        parameter = self._named(self.sbml.createParameter(), symbol)
        parameter.setConstant(constant)
        if value is not None:
            parameter.setValue(float(value))

    def _named(self, element: Any, symbol: sp.Symbol) -> Any:
        element.setId(self.names(symbol))
        unit = self.form.model.variables.unit(symbol.name)
        model = self.form.model
        entry = model.inputs.get(symbol.name)
        notes = {
            f"in {unit}": unit,
            OBSERVED: symbol.name in model.observe and symbol.name not in model.variables.states,
            LINEAR: entry and entry.interpolation == "linear",
        }
        self._describe(element, symbol.name, "; ".join(note for note, holds in notes.items() if holds))
        return element

    def _describe(self, element: Any, name: str, *notes: str | None) -> None:
        """libSBML takes `&amp;` in a name for an escape that is already made, so a name holds no `&`."""
        element.setName("".join(c if c.isprintable() and c != "&" else "_" for c in name))
        if texts := [html.escape("".join(filter(str.isprintable, note))) for note in notes if note]:
            paragraphs = "".join(f'<p xmlns="http://www.w3.org/1999/xhtml">{text}</p>' for text in texts)
            element.setNotes(f"<notes>{paragraphs}</notes>")

    def _assign(self, element: Any, symbol: sp.Symbol, value: sp.Expr) -> None:
        element.setVariable(self.names(symbol))
        element.setMath(self._math(value))

    def _node(self, kind: str, *children: Any) -> Any:
        node = self.libsbml.ASTNode(getattr(self.libsbml, f"AST_{kind}"))
        for child in children:
            node.addChild(child)
        return node

    def _clock(self) -> Any:
        node = self._node("NAME_TIME")
        node.setName("time")
        return node

    def _math(self, value: sp.Expr) -> Any:
        if value == self.form.time:
            if self.offset:
                return self._node("PLUS", self._clock(), self._math(number(self.offset)))
            return self._clock()
        if isinstance(value, sp.Piecewise):
            parts = [part for pair in value.args for part in pair.args]
            return self._node("FUNCTION_PIECEWISE", *map(self._math, parts[:-1]))  # the last holds otherwise
        if isinstance(value, sp.ITE):
            return self._math(value.to_nnf(simplify=False))
        if value.args:
            kind = _NODES.get(type(value), f"FUNCTION_{type(value).__name__.upper()}")
            return self._node(kind, *map(self._math, value.args))
        if value.is_Symbol:
            node = self._node("NAME")
            node.setName(self.names(value))
        else:
            node = self._node("REAL")
            node.setValue(float(value))
        return node
