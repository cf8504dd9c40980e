"""Forms of kinetics that are common in bioprocesses, each written onto a process's vessel."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ..learners import MLP
from ..model.model import Model
from ..model.names import fresh
from ..model.parts import Learned, Output, Parameter, Reaction
from ..model.reach import reached
from .process import Process, rounded

_MOST_YIELD = 2.5  # times the overall one: room for phases that differ, with the overall one well inside
_MOST_UPTAKE = 3.0  # times the fastest one seen; readings of zero alone would drive it up without end
_SLOW = 0.05  # of the largest growth: the first guess of the decay


class Kinetics:
    """Reactions under construction, with the outputs and parameters that they need."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._reactions: list[Reaction] = []
        self._outputs: list[Output] = []
        self._parameters: dict[str, Parameter] = {}
        own = process.model.variables
        dropped = own.outputs.keys() - process.vessel.variables.outputs.keys()
        self._taken = {*own.declared, *process.model.observe} - dropped

    def learned(self, name: str, low: float | None = None, high: float | None = None) -> str:
        """A new output of the learner."""
        self._outputs.append(Output(name=self.fresh(name), min=low, max=high))
        return self._outputs[-1].name

    def rate(self, name: str, driver: str, low: float | None = None) -> str:
        """A new output of the learner, times the driver."""
        output = self.learned(name, low)
        return output if driver == "1" else f"{output}*{driver}"

    def estimated(self, name: str, guess: float, high: float | None = None) -> str:
        """A new parameter that cannot be negative."""
        name = self.fresh(name)
        self._parameters[name] = Parameter(value=rounded(guess), estimate=True, min=0, max=high)
        return name

    def add(
        self, name: str, rate: str, stoichiometry: Mapping[str, str], consumes: Sequence[str] = ()
    ) -> None:
        """A reaction, which vanishes with each species that it `consumes`."""
        limits = {species: str(self._process.half(species)) for species in consumes}
        name = fresh(name, {kept.name for kept in self._process.vessel.reactions if kept.name})
        self._reactions.append(Reaction(name=name, rate=rate, stoichiometry=stoichiometry, limited_by=limits))

    def model(self, inputs: Sequence[str], learner: MLP) -> Model:
        """The vessel with these reactions. The inputs may read the formulas of the user's model."""
        vessel = self._process.vessel
        own = self._process.model
        block = Learned(learner=learner, inputs=inputs, outputs=self._outputs)
        kept = {*vessel.variables.declared, *reached(own, inputs)}
        parameters = {k: v for k, v in own.parameters.items() if k in kept} | self._parameters
        # A model's file can leave out the coefficients for its results only if they come last.
        order = sorted(parameters, key=lambda name: name in own.variables.coefficients)
        return replace(
            vessel,
            parameters={name: parameters[name] for name in order},
            define={k: v for k, v in own.define.items() if k in kept},
            learn={**vessel.learn, fresh("kinetics", vessel.learn): block},
            reactions=[*vessel.reactions, *self._reactions],
        )

    def fresh(self, name: str) -> str:
        """A name like this that nothing has yet."""
        name = fresh(name, self._taken)
        self._taken.add(name)
        return name


def by_role(process: Process, driver: str, signed: bool = True, without: Collection[str] = ()) -> Kinetics:
    """Each species has its own rates per `driver`. If `signed`, they run only the way that its role allows."""
    kinetics = Kinetics(process)
    for name, role in process.roles.items():
        if name in without:
            continue
        can_empty = process.model.species[name].min == 0
        if role == "biomass" and driver == name:
            kinetics.add("growth", kinetics.rate("mu", name), {name: "1"})
            continue
        if not signed and role != "substrate" and not (can_empty and role == "by-product"):
            kinetics.add(f"change_of_{name}", kinetics.rate(f"r_{name}", driver), {name: "1"})
            continue
        if role != "substrate":
            kinetics.add(f"formation_of_{name}", kinetics.rate(f"p_{name}", driver, low=0), {name: "1"})
        if role == "biomass":
            kinetics.add("decay", kinetics.rate("k_d", name, low=0), {name: "-1"})
        elif role != "product":
            kinetics.add(f"uptake_of_{name}", kinetics.rate(f"q_{name}", driver, low=0), {name: "-1"}, [name])
    return kinetics


def by_yields(process: Process, products_on_uptake: bool, fastest: float | None = None) -> Kinetics:
    """Growth is a bounded yield on the uptake of the main substrate and of the by-products, less a decay.

    A yield that falls at a low uptake stands for maintenance. Given the `fastest` uptake per biomass that was
    seen, the main one is not learned but follows Monod's law.
    """
    kinetics = Kinetics(process)
    cells = process.biomass
    main = process.substrate
    assert cells and main

    def bounded(product: str, source: str) -> str:
        """Only from below if the product never rises by more than its noise."""
        overall = process.swings[product][0] / process.swings[source][1]
        return kinetics.learned(f"Y_{product}_{source}", 0, rounded(_MOST_YIELD * overall) or None)

    made = [name for name in process.having("product", "by-product") if process.swings[name][0] > 0]
    coupled = [cells, *(made if products_on_uptake else [])]
    if fastest:
        uptake = f"{kinetics.estimated(f'q_{main}_max', fastest, rounded(_MOST_UPTAKE * fastest))}*{cells}"
    else:
        uptake = kinetics.rate(f"q_{main}", cells, low=0)
    yields = {name: bounded(name, main) for name in coupled}
    kinetics.add(f"uptake_of_{main}", uptake, {main: "-1", **yields}, [main])
    for name, role in process.roles.items():
        if role == "biomass" and name != cells:
            kinetics.add(f"growth_of_{name}", kinetics.rate(f"mu_{name}", name), {name: "1"})
        if role in ("product", "by-product") and name not in coupled:
            kinetics.add(f"formation_of_{name}", kinetics.rate(f"p_{name}", cells, low=0), {name: "1"})
        if role in ("substrate", "by-product") and name != main:
            stoichiometry = {name: "-1"}
            if role == "by-product" and process.swings[name][1] > 0:
                most = _MOST_YIELD * process.swings[cells][0] / process.swings[main][1]
                stoichiometry[cells] = kinetics.learned(f"Y_{cells}_{name}", 0, rounded(most) or None)
            kinetics.add(f"uptake_of_{name}", kinetics.rate(f"q_{name}", cells, low=0), stoichiometry, [name])
    kinetics.add("decay", f"{kinetics.estimated('k_d', _SLOW / process.duration)}*{cells}", {cells: "-1"})
    return kinetics


def conserving(process: Process, driver: str) -> Kinetics:
    """All that the species of a conserved total gain, the one that falls most loses."""
    kinetics = Kinetics(process)
    weights = process.balance
    assert weights
    source = max(weights, key=lambda name: weights[name] * process.swings[name][1])
    for name in process.species:
        if name != source:
            taken = {source: f"{-weights[name] / weights[source]:.3g}"} if name in weights else {}
            kinetics.add(f"change_of_{name}", kinetics.rate(f"r_{name}", driver), {name: "1", **taken})
    return kinetics


def corrected(process: Process, learner: MLP) -> Model:
    """The model's own rates, each times a learned factor that starts at 1."""
    model = process.model
    kinetics = Kinetics(process)
    reactions = []
    outputs = []
    for number, reaction in enumerate(model.reactions, 1):
        if not process.can_be_corrected(reaction):
            reactions.append(reaction)
            continue
        outputs.append(Output(name=kinetics.fresh(f"log_factor_{number}"), scale=1))
        reactions.append(replace(reaction, rate=f"({reaction.rate})*exp({outputs[-1].name})"))
    block = Learned(learner=learner, inputs=[*process.species, *process.conditions], outputs=outputs)
    return replace(model, learn={"correction": block}, reactions=reactions)
