"""What the runs say about a process before anything is fitted: the species' roles, and what drives the rates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.errors import listed
from ..base.records import Array
from ..model.experiment import Experiment
from ..model.expressions import names_in
from ..model.grouping import without_group_effects
from ..model.model import Model
from ..model.parts import Reaction, Role
from ..model.reach import reached, reached_over_time
from ..model.responses import responses_of, with_responses
from .turnover import Turnover
from .vessel import texts_of, vessel_of

_ONE_WAY = 0.1  # a swing against the main one that is smaller than this share of it is taken for scatter
_HALF = 0.05  # of a species' upper concentrations: where its uptake is halved
_UPPER = 0.9  # the quantile that stands for those; one overfed run must not set it
_CLOSED = 0.1  # of the amounts' spread: a total that changes by less is taken for conserved
_WIDE = 2.0  # times its least value: what a driver must reach, as a temperature or a pH does not
_MOST_RUNS = 0.8  # the share in which cells must grow; a reversible reaction goes either way
_GROWS = 1.5  # times its start: what a species must reach to be taken for cells


class Process:
    """A model's vessel, and its runs as seen through that."""

    def __init__(self, model: Model, experiments: Sequence[Experiment]) -> None:
        model = without_group_effects(model)  # each candidate gets its own
        self.responses = responses_of(model, experiments)
        self.inferred = [name for name in self.responses if name not in model.variables.responses]
        # A guess from a name does not overrule the user's choice of a learner's inputs.
        chosen = reached_over_time(model, model.variables.outputs)
        self.model = model = with_responses(model, [name for name in self.inferred if name not in chosen])
        self.turnover = Turnover(model, experiments)
        self.species = self.turnover.measured
        self.vessel = vessel_of(model, [*self.species, *self.turnover.inert])
        self.duration = max(e.end_time - e.start_time for e in experiments)
        self.swings = {name: self.turnover.swings(name) for name in self.species}

    @cached_property
    def roles(self) -> dict[str, Role]:
        """Of each measured species: as the model states it, or as its turnover suggests."""
        roles = {name: self.model.species[name].role or _role(*self.swings[name]) for name in self.species}
        if self.biomass in roles:
            roles[self.biomass] = "biomass"
        return roles

    def reads_a_response(self, text: str) -> bool:
        """Directly, or through formulas and integrals."""
        return not reached_over_time(self.model, [text]).isdisjoint(self.responses)

    @cached_property
    def notes(self) -> list[str]:
        """What was assumed and the user should know, though it is no reason for a warning."""
        marked = self.model.variables.responses
        found = []
        if names := listed(name for name in self.inferred if name in marked):
            found.append(
                f"Taken by name for a response to the culture, and kept out of the generated kinetics: {names}. "
                "To undo that, set response = false on the feed or input."
            )
        if names := listed(name for name in self.inferred if name not in marked):
            found.append(
                f"Named like a response to the culture, but kept since the model's own learner reads it: {names}. "
                "A response makes the error too optimistic. Set response = true on the feed or input to keep it "
                "out of the generated kinetics, or response = false if you set it yourself."
            )
        return found

    def having(self, *roles: Role) -> list[str]:
        """The measured species with any of these roles."""
        return [name for name, role in self.roles.items() if role in roles]

    @cached_property
    def biomass(self) -> str | None:
        """A species that is there from the start and grows. Of several, the one that the rates follow."""
        species = self.model.species
        for name, entry in species.items():
            if entry.role == "biomass" and name not in self.carried:
                return name
        growing = [name for name in self.species if not species[name].role and self._grows(name)]
        return max(growing, key=lambda name: (self._as_factor(name), self._explains(name)), default=None)

    @cached_property
    def drivers(self) -> list[str]:
        """What else the rates may be proportional to, such as a feed or an enzyme, the likeliest first."""
        model = self.model
        per_volume = f"/{model.volume.name}" if model.volume else ""
        found = [name + per_volume for name in model.feeds]
        for name in self._inputs:
            is_flow = self.turnover.varies(name, within_runs=True)
            found.append(name + per_volume if is_flow else name)
        found = [text for text in found if not self.reads_a_response(text)]
        sizes = {text: self.turnover.values(names_in(text)[0]) for text in found}
        usable = [text for text, size in sizes.items() if 0 <= _WIDE * size.min() < size.max()]
        return sorted(usable, key=lambda text: (self._as_factor(text), self._explains(text)), reverse=True)

    @cached_property
    def substrate(self) -> str | None:
        """The substrate whose uptake the growth follows best."""
        substrates = self.having("substrate")
        if self.biomass not in self.species or not substrates:
            return None
        table = dict(zip(self.species, self.turnover.table().T))
        grown = table[self.biomass]
        return max(substrates, key=lambda name: -table[name] @ grown / (np.linalg.norm(table[name]) + 1e-300))

    @cached_property
    def conditions(self) -> list[str]:
        """What a learner may read besides the measured species: the model's own choice, if it has made one."""
        model = self.model
        own = [text for block in model.learn.values() for text in block.inputs]
        if not own:
            return self._varying
        kinetic = {*self.species, *self.turnover.inert, *model.variables.outputs}
        own = [text for text in own if reached_over_time(model, [text]).isdisjoint(model.variables.responses)]
        return list(dict.fromkeys(text for text in own if not reached(model, [text]) & kinetic))

    @cached_property
    def all_conditions(self) -> list[str]:
        """With whatever varies that the model's own choice left out."""
        read = reached(self.model, self.conditions)
        return [*self.conditions, *(text for text in self._varying if names_in(text)[0] not in read)]

    @property
    def _inputs(self) -> list[str]:
        return [name for name, entry in self.model.inputs.items() if not entry.group]

    @cached_property
    def _varying(self) -> list[str]:
        """Of the inputs, the feeds, the other states and the parameters that the table gives for each run."""
        model = self.model
        per_volume = [f"{name}/{model.volume.name}" for name in model.feeds if model.volume]
        given = [name for name, entry in model.parameters.items() if entry.per_run and not entry.estimate]
        states = [name for name in model.states if name not in model.variables.helpers]
        found = *self._inputs, *per_volume, *states, *given, *self.carried
        return [text for text in found if self.turnover.varies(text) and not self.reads_a_response(text)]

    @cached_property
    def carried(self) -> list[str]:
        """The species that are not measured and that no reaction acts on, such as an inducer."""
        reacting = {name for reaction in self.model.reactions for name in reaction.stoichiometry}
        known = {*self.species, *self.turnover.inert, *reacting}
        return [name for name in self.model.species if name not in known]

    @cached_property
    def open_ended(self) -> list[Reaction]:
        """The reactions that stay and have something to fit."""
        vessel = self.vessel
        fitted = {*vessel.variables.outputs, *vessel.variables.estimated}
        return [reaction for reaction in vessel.reactions if fitted & reached(vessel, texts_of(reaction))]

    @cached_property
    def claimed(self) -> set[str]:
        """The measured species on which those act."""
        return {name for reaction in self.open_ended for name in reaction.stoichiometry} & set(self.species)

    def contested(self, model: Model) -> list[str]:
        """The `claimed` species on which this structure has a further reaction, which may take over their flux."""
        if [new.stoichiometry for new in model.reactions] == [r.stoichiometry for r in self.model.reactions]:
            return []
        added = [reaction for reaction in model.reactions if reaction not in self.vessel.reactions]
        acted_on = {name for reaction in added for name in reaction.stoichiometry}
        return [name for name in self.species if name in self.claimed & acted_on]

    def can_be_corrected(self, reaction: Reaction) -> bool:
        """Whether a learned factor on its rate is allowed, and would show in the measured species."""
        return not reaction.keep and not set(reaction.stoichiometry).isdisjoint(self.species)

    def half(self, species: str) -> float:
        """The concentration at which a rate that consumes the species is halved."""
        upper = np.quantile(np.abs(self.turnover.values(species)), _UPPER)
        return rounded(_HALF * upper or 1.0)

    def is_limiting(self, substrate: str) -> bool:
        """Whether it is used up for most of the time, as in a fed-batch whose feed sets the growth."""
        values = self.turnover.values(substrate)
        return bool(np.median(values) < _HALF * np.quantile(values, _UPPER))

    def fastest_uptake(self, substrate: str, cells: str) -> float:
        """Per biomass, from one sample to the next. It is 0 if the runs show none."""
        taken = -np.diff(self.turnover.amounts(substrate))
        exposure = np.diff(self.turnover.exposure(cells, substrate))
        counts = (exposure > 0) & (taken > 0)  # the exposure falls back to 0 where a run starts
        return float(np.quantile(taken[counts] / exposure[counts], _UPPER)) if counts.any() else 0.0

    @cached_property
    def balance(self) -> dict[str, float] | None:
        """The weights of a total that the reactions conserve, if the runs show one."""
        table = self.turnover.table()
        spread = np.sqrt(np.mean(table**2, axis=0))
        if not 2 <= table.shape[1] <= len(table) / 4 or not spread.all():
            return None
        _, strength, directions = np.linalg.svd(table / spread, full_matrices=False)
        weights: Array = directions[-1] * np.sign(directions[-1].sum())
        if strength[-1] > _CLOSED * np.sqrt(len(table)) or weights.min() < -_ONE_WAY:
            return None
        entries = zip(self.species, weights, spread)
        return {name: weight / size for name, weight, size in entries if weight > _ONE_WAY}

    def _grows(self, species: str) -> bool:
        rise, fall = self.swings[species]
        turnover = self.turnover
        starts = turnover.starts(species)
        mostly_rises = rise > (fall if self._as_factor(species) else _WIDE * fall)
        in_most_runs = np.mean(turnover.gains(species) > _ONE_WAY * rise) >= _MOST_RUNS
        multiplies = starts.min() > 0 and turnover.values(species).max() > _GROWS * starts.mean()
        return bool(mostly_rises and in_most_runs and multiplies)

    def _explains(self, driver: str) -> float:
        return float(np.mean([self.turnover.explained_by(driver, name) for name in self.species]))

    def _as_factor(self, text: str) -> int:
        """In how many of the model's own rates it stands."""
        return sum(names_in(text)[0] in names_in(reaction.rate) for reaction in self.model.reactions)


def _role(rise: float, fall: float) -> Role:
    if rise < _ONE_WAY * fall:
        return "substrate"
    return "product" if fall < _ONE_WAY * rise else "by-product"


def rounded(value: float) -> float:
    """To two digits, for a model file that people read."""
    return float(f"{value:.2g}")
