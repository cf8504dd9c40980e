"""Effects: parameters that change a learned rate or another parameter, for a group of runs or a new one.

    mu_B = { value = 0, estimate = true, prior_sd = 0.2, scales = "mu", where = "clone_B" }

An effect acts by its value times `where`. Wherever the model reads `mu`, it then reads the changed one.
"""

from collections.abc import Mapping

from ..base.errors import located, require_known
from ..base.records import require
from .expressions import names_in
from .parts import Bounded, Parameter
from .variables import Variables


def changed(name: str, entry: Bounded, effects: Mapping[str, Parameter]) -> str:
    """The text of a value with these effects on it, where `name` stands for it without them.

    Those that scale it add up in an exponent, and act on its distance from its bound, or on its odds between two.
    """

    def total(chosen: list[str]) -> str:
        return " + ".join(key + f"*({effects[key].where})" * bool(effects[key].where) for key in chosen)

    text = name
    if scaling := [key for key, effect in effects.items() if effect.scales]:
        factor = f"exp({total(scaling)})"
        bound = entry.max if entry.min is None else entry.min
        if entry.min is not None and entry.max is not None:
            above, below = f"({name} - ({entry.min!r}))*{factor}", f"({entry.max!r} - {name})"
            text = f"{entry.min!r} + {entry.max - entry.min!r}*{above}/({above} + {below})"
        else:
            text = f"{bound!r} + ({name} - ({bound!r}))*{factor}" if bound else f"{name}*{factor}"
    shifting = [key for key, effect in effects.items() if effect.shifts]
    return f"{text} + {total(shifting)}" if shifting else text


def check_effects(variables: Variables) -> None:
    variables.groupings  # noqa: B018 - raises if one is incomplete
    for name, effect in variables.effects.items():
        with located(f"parameters: {name}"):
            targets = variables.changeable
            require_known("learned output or shared parameter", [effect.target], targets)
            is_bounded = (targets[effect.target].min, targets[effect.target].max) != (None, None)
            require(
                not (effect.shifts and is_bounded),
                f"a shift could pass the bounds of '{effect.target}'. Use scales.",
            )
            require_known(
                "state or input", names_in(effect.where or "1"), [*variables.states, *variables.signals, "t"]
            )
