"""What each column of a recipe asks of an operator, in words."""

from enum import IntEnum
from typing import Literal, NamedTuple

from ..model.model import Model


class Step(IntEnum):
    """The order of the actions at one time."""

    CHARGE = 0
    SET = 1  # it holds until the column changes
    WITHDRAW = 2
    ADD = 3
    TOP_UP = 4


class Action(NamedTuple):
    step: Step
    variable: str
    words: str  # which the amount follows
    kind: Literal["volume", "flow", "value"] = "value"
    about: str | None = None  # the variable whose unit a value has, if it is not `variable`
    per: tuple[str, ...] = ()  # the states that the amount is multiplied by
    stop: str = ""  # the words for a flow that goes to zero
    below: str = ""  # the column of a threshold, under which alone it is done


def actions(model: Model) -> dict[str, Action]:
    """By the name of the column, for every column that a recipe for this model may have."""
    variables = model.variables
    found = {}
    if model.volume:
        found["sample"] = Action(Step.WITHDRAW, "sample", "Take a sample of", "volume")
    volume = model.volume.name if model.volume else ""
    states = [name for name in variables.states if name != volume]
    bases = {volume: (volume,)} | {name: (name, volume) for name in states}
    for name in variables.flows:
        is_feed = name in model.feeds
        pump = f"{'feed' if is_feed else 'outflow'} {name}"
        step, dose = (
            (Step.ADD, f"Add a bolus of {name}") if is_feed else (Step.WITHDRAW, f"Withdraw through {name}")
        )
        found[name] = Action(Step.SET, name, f"Set {pump} to", "flow", stop=f"Stop {pump}")
        found[f"{name}_bolus"] = Action(step, name, dose, "volume")
        for base, per in bases.items():
            rule = f"{pump} in proportion to {' × '.join(per)}"
            rate = Action(Step.SET, name, f"Run {rule}, at", "flow", per=per, stop=f"Stop running {rule}")
            found[f"{name}_per_{base}"] = rate
            found[f"{name}_bolus_per_{base}"] = Action(step, name, dose, "volume", per=per)
        for state in states if is_feed else ():
            words = f"Measure {state}, and add {name} until it is at"
            below = f"{name}_below_{state}"
            found[f"{name}_to_{state}"] = Action(Step.TOP_UP, name, words, about=state, below=below)
    for name in variables.states:
        charge = Action(Step.CHARGE, name, f"Start with {name} at")
        fill = Action(Step.CHARGE, name, "Fill the vessel to", "volume")
        found[f"{name}_initial"] = fill if name == volume else charge
    for name in model.parameters:
        found[f"{name}_initial"] = Action(Step.CHARGE, name, f"For the whole run, set {name} to")
    for name in (*model.inputs, *variables.categories):
        found[name] = Action(Step.SET, name, f"Set {name} to")
    return found
