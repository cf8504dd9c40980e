"""The ways in which a new group's kinetics may differ, as effects in the model and directions among those.

A level multiplies a rate, and an offset is added to one that has no bound. A shape multiplies it by a smooth function
of one state or input, such as an inhibition that the old runs did not have. An affinity is the shape that a learned
rate gets if it reads a multiple of a concentration, as with another saturation constant. Shapes and affinities
may be those of one rate, or common to all.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.records import Array
from ..dynamics.system import System
from ..model.model import Model
from ..model.names import fresh
from ..model.parts import Parameter
from ..model.reach import reached
from ..objective.task import Task
from ..results.fit import FitRecord
from .evidence import Block, Kind, Sds

LEVEL = Kind("level", 0.2, 0.8, 0.6, most=1)
OFFSET = Kind("offset", 0.01, 1.0, 1.2, most=0.5, loose=1)
SHAPE = Kind("shape", 0.02, 1.0, 1.5, most=0.7, loose=1)
COMMON_SHAPE = Kind("common shape", 0.05, 0.5, 1.5, most=1, loose=1.3)
AFFINITY = Kind("affinity", 0.1, 0.5, 1.0, most=1, loose=1)
COMMON_AFFINITY = Kind("common affinity", 0.3, 0.5, 1.0, most=1.5, loose=1)

_HALVES = (0.02, 0.1, 0.5, 2.5)  # of a state's largest value: where its saturating functions are at half
_MOVES = 0.05  # of its size: a state or an input that varies by less gives no shape
_RIDGE = 1e-4  # keeps an affinity's coefficients small, where its functions are nearly alike


class Direction(NamedTuple):
    """A standard normal unknown, times its block's sd, moves each of these effects by so much."""

    block: Block
    moves: Mapping[str, float]


@dataclass(frozen=True)
class Terms:
    effects: dict[str, Parameter] = field(default_factory=dict)
    directions: list[Direction] = field(default_factory=list)
    levels: dict[str, str] = field(default_factory=dict)  # each learned rate's effect

    def only(self, directions: Sequence[Direction]) -> "Terms":
        moved = {name for direction in directions for name in direction.moves}
        return Terms({k: own for k, own in self.effects.items() if k in moved}, list(directions), self.levels)

    def sds(self, of_blocks: Sds) -> dict[str, float]:
        """Of each effect's prior."""
        variances = dict.fromkeys(self.effects, 0.0)
        for block, moves in self.directions:
            for name, move in moves.items():
                variances[name] += (of_blocks[block] * move) ** 2
        return {name: variance**0.5 for name, variance in variances.items()}


def terms_for(old: FitRecord, task: Task) -> Terms:
    model = old.model
    variables = model.variables
    values, slopes = _along_all_runs(old, task)
    laws = [text for own in model.reactions for text in (own.rate, *own.stoichiometry.values())]
    read = reached(model, [*laws, *(state.ode for state in model.states.values())])
    rates = list(variables.outputs) or [
        k for k in variables.estimated if k in read and k not in variables.auxiliary
    ]
    terms = Terms()

    def added(name: str, block: Block, **effect: Any) -> str:
        name = fresh(name, {*variables.declared, *model.observe, *terms.effects})
        terms.effects[name] = Parameter(value=0, estimate=True, **effect)
        terms.directions.append(Direction(block, {name: 1.0}))
        return name

    for rate, output in variables.outputs.items():
        terms.levels[rate] = added(f"{rate}_level", Block(LEVEL, rate), scales=rate)
        if output.link == "linear":
            size = np.sqrt(np.mean(values[rate] ** 2))
            added(f"{rate}_offset", Block(OFFSET, rate), shifts=rate, where=f"{size:.3g}")
    for name, functions in _functions(model, values):
        shapes = {
            rate: [
                added(f"{rate}_by_{name}{k}", Block(SHAPE, (rate, name)), scales=rate, where=text)
                for k, text in enumerate(functions, 1)
            ]
            for rate in rates
        }
        for alike in zip(*shapes.values()):
            terms.directions.append(Direction(Block(COMMON_SHAPE, name), dict.fromkeys(alike, 1.0)))
        common: dict[str, float] = {}
        for rate in variables.outputs if name in model.species else ():
            if (change := values[name] * slopes[rate][name]).any():
                columns = values[rate] * np.array([np.ones(len(change)), *functions.values()])
                normal = columns @ columns.T
                fitted = np.linalg.solve(
                    normal + _RIDGE * normal[0, 0] * np.eye(len(normal)), columns @ change
                )
                moves = dict(zip([terms.levels[rate], *shapes[rate]], fitted.tolist()))
                terms.directions.append(Direction(Block(AFFINITY, (rate, name)), moves))
                common |= moves
        if common:
            terms.directions.append(Direction(Block(COMMON_AFFINITY, name), common))
    return terms


def _along_all_runs(old: FitRecord, task: Task) -> tuple[dict[str, Array], dict[str, dict[str, Array]]]:
    """Each state, input and learned output, and the outputs' slopes on the states.

    They are taken along the old runs as they were fitted, and the new ones as their measurements sketch them.
    """
    graph, variables = task.graph, old.model.variables
    states, rows = [task.sketch.states], [task.grid.points]
    for _, course in old.courses or ():
        states.append(course.states)
        rows.append(course.rows(graph.layout))
    at = np.vstack(states), np.vstack(rows), old.system.p
    with np.errstate(all="ignore"):
        reported, slopes = (
            np.nan_to_num(own, posinf=0, neginf=0)
            for own in (graph.evaluate("reported", *at), graph.jacobian("reported", "x", *at))
        )
    values = dict(zip(graph.reported_names, reported.T)) | dict(
        zip(variables.signals, at[1][:, graph.layout.value].T)
    )
    by_state = (dict(zip(variables.integrated, own.T)) for own in slopes.swapaxes(0, 1))
    return values, dict(zip(graph.reported_names, by_state))


def _functions(model: Model, values: Mapping[str, Array]) -> Iterator[tuple[str, dict[str, Array]]]:
    """Of each state and input, by their texts. Each is bounded, and about zero in the mean."""
    inputs = [name for name, entry in model.inputs.items() if not (entry.response or entry.of)]
    for name in (*(k for k in model.variables.shown if k in model.species or k in model.states), *inputs):
        own = values[name]
        largest = np.abs(own).max()
        if np.ptp(own) <= _MOVES * largest:
            continue
        if name not in model.species:
            middle, width = float(f"{own.mean():.4g}"), float(f"{np.ptp(own):.2g}")
            yield name, {f"tanh(({name} - ({middle!r}))/{width!r})": np.tanh((own - middle) / width)}
            continue
        functions = {}
        for half in (float(f"{share * largest:.2g}") for share in _HALVES):
            saturating = own / (half + np.abs(own))
            mean = round(float(saturating.mean()), 2)
            functions[f"{name}/({half!r} + abs({name})) - {mean!r}"] = saturating - mean
        yield name, functions


def with_parameters(system: System, added: Mapping[str, Parameter], removed: Sequence[str] = ()) -> System:
    """The added ones are estimated, and at their stated values."""
    model = system.model
    parameters = {k: entry for k, entry in {**model.parameters, **added}.items() if k not in removed}
    order = sorted(
        parameters, key=lambda name: name in model.variables.coefficients
    )  # a file needs those last
    model = replace(model, parameters={name: parameters[name] for name in order})
    values = dict(zip(system.model.variables.estimated, system.parameters))
    estimates = [values.get(name, entry.value) for name, entry in model.variables.estimated.items()]
    return replace(system, model=model, parameters=np.array(estimates))


def places(old: System, new: System) -> Array:
    """Where each entry of the old p is in the new one, or -1. Their models differ only in their parameters."""
    names = list(new.model.variables.estimated)
    own = [names.index(name) if name in names else -1 for name in old.model.variables.estimated]
    return np.r_[own, len(names) + np.arange(len(old.p) - len(own))].astype(int)
