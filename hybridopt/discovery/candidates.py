"""The structures that `autofit` tries, in two rounds.

The first finds the form of the kinetics. It uses a linear learner, which makes each rate log-linear in
the concentrations, and is quick and steady. The second gives the best forms a network, and
other inputs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base.errors import listed
from ..learners import MLP
from ..model.model import Model
from .kinetics import Kinetics, by_role, by_yields, conserving, corrected
from .process import Process

_LINEAR = MLP(hidden=[])
_NETWORK = MLP(hidden=[4])  # a dozen runs do not determine a wider one
_MANY_SPECIES = 8
_THROUGHOUT = 0.8  # of the times on the grid; a run's last row often has no feed


@dataclass(frozen=True)
class Candidate:
    """A model, what it is in plain words, and the `form` that further candidates can be made from."""

    description: str
    model: Model
    form: "Form | None" = None


@dataclass(frozen=True)
class Form:
    """Reactions that still need a learner."""

    description: str
    build: Callable[[], Kinetics]

    def with_learner(self, inputs: Sequence[str], learner: MLP) -> Candidate:
        kind = "as a network of" if learner.hidden else "log-linear in"
        names = " and ".join(filter(None, [listed(inputs[:-1]), *inputs[-1:]]))
        description = f"{self.description}, {kind} {names}"
        return Candidate(description, self.build().model(inputs, learner), self)


def first_round(process: Process, conditions: Sequence[str]) -> list[Candidate]:
    """The model's own kinetics, and each form that suits the process."""
    found = list(_own(process))
    if process.species:
        inputs = [*process.species, *conditions]
        found += [form.with_learner(inputs, _LINEAR) for form in _forms(process)]
    return _distinct(found)


def second_round(process: Process, forms: Sequence[Form], conditions: Sequence[str]) -> list[Candidate]:
    """A network for each form: on all inputs, on those that limit a rate, and on the time in place of species."""
    choices = [process.species, process.having("substrate", "by-product"), ["t"]]
    inputs = [list(dict.fromkeys([*chosen, *conditions])) for chosen in choices]
    return _distinct([form.with_learner(own, _NETWORK) for own in inputs if own for form in forms])


def with_all_conditions(process: Process, form: Form) -> list[Candidate]:
    """A test of whether the inputs that the model's own learner leaves out tell the runs apart."""
    inputs = [*process.species, *process.all_conditions]
    return [form.with_learner(inputs, learner) for learner in (_LINEAR, _NETWORK)]


def first_guess(process: Process, conditions: Sequence[str]) -> Candidate:
    """The most robust form for such a process, with log-linear rates. Nothing is fitted."""
    model = process.model
    has_cells = any(species.role == "biomass" for species in model.species.values())
    if len(process.species) > _MANY_SPECIES:  # a law of them all for each would take minutes to fit
        leading = [name for name in (process.biomass, process.substrate) if name in process.species]
        form = Form("a net rate for each species, per volume", partial(by_role, process, "1", signed=False))
        return form.with_learner([*filter(None, leading), "t", *conditions], _LINEAR)
    form = _formation_and_uptake(process, "1", "volume")
    if has_cells and process.substrate:
        form = _growth_on_uptake(process)
    elif has_cells and model.volume and not any(feed.composition for feed in model.feeds.values()):
        # The substrate is not measured. If it is fed throughout, the feed is what limits the rates.
        feeds = [name for name in model.feeds if not process.reads_a_response(name)]
        always_on = [name for name in feeds if np.mean(process.turnover.values(name) > 0) > _THROUGHOUT]
        if always_on:
            form = _in_proportion(process, f"{always_on[0]}/{model.volume.name}")
    return form.with_learner([*process.species, *conditions], _LINEAR)


def _own(process: Process) -> Iterator[Candidate]:
    model = process.model
    if model.reactions or model.states.keys() - model.variables.helpers or not process.species:
        yield Candidate("the model's own kinetics", model)
    if model.learn:
        yield Candidate("the model's own reactions, with log-linear rates", model.with_learner(_LINEAR))
    elif any(map(process.can_be_corrected, model.reactions)):
        yield Candidate("the model's own rates, each with a learned correction", corrected(process, _NETWORK))


def _forms(process: Process) -> Iterator[Form]:
    yield _formation_and_uptake(process, "1", "volume")
    yield Form("a net rate for each species, per volume", partial(by_role, process, "1", signed=False))
    if cells := process.biomass:
        yield _formation_and_uptake(process, cells, "biomass")
    if process.claimed and len(process.claimed) < len(process.species):
        others = listed(name for name in process.species if name not in process.claimed)
        leading = [own for own in process.open_ended if not process.reads_a_response(own.law)]
        drivers = {f"({own.law})": f"in proportion to {own.rate}" for own in leading[:1]}
        for driver, per in (drivers | {cells or "1": "per biomass", "1": "per volume"}).items():
            form = partial(by_role, process, driver, without=process.claimed)
            yield Form(f"the reactions that stay, and rates for {others} {per}", form)
    if process.substrate:
        yield _growth_on_uptake(process)
        yield _growth_on_uptake(process, products_too=True)
    if process.drivers:
        yield _in_proportion(process, process.drivers[0])
    if process.balance:
        driver = process.biomass or next(iter(process.drivers), "1")
        form = partial(conserving, process, driver)
        yield Form(f"rates that conserve the total of {listed(process.balance)}", form)


def _formation_and_uptake(process: Process, driver: str, per: str) -> Form:
    return Form(f"formation and uptake by each species' role, per {per}", partial(by_role, process, driver))


def _growth_on_uptake(process: Process, products_too: bool = False) -> Form:
    what = "growth and products" if products_too else "growth"
    form = partial(by_yields, process, products_too)
    return Form(f"{what} as a yield on the uptake of {process.substrate}", form)


def _in_proportion(process: Process, driver: str) -> Form:
    form = partial(by_role, process, driver, signed=False)
    return Form(f"a net rate for each species, in proportion to {driver}", form)


def _distinct(candidates: Sequence[Candidate]) -> list[Candidate]:
    first: dict[Model, Candidate] = {}
    for candidate in candidates:
        first.setdefault(candidate.model, candidate)
    return list(first.values())
