"""A model with its effects written out as formulas, for readers that know no effects."""

from dataclasses import replace

from .effects import changed
from .expressions import Node, parse, substituted, write
from .model import Model
from .names import fresh


def written_out(model: Model) -> tuple[Model, dict[str, str]]:
    """The same equations, and the new name of each target without its effects. The old one names it with them."""
    variables = model.variables
    if not variables.effects:
        return model, {}
    names: dict[str, str] = {}
    define = {}
    for target, effects in variables.effects_on.items():
        taken = {*variables.declared, *variables.categories, *model.observe, *names.values()}
        names[target] = fresh(f"{target}_base", taken)
        formula = parse(changed(target, variables.changeable[target], effects))
        define[target] = write(substituted(formula, {target: Node("name", names[target])}))
    parameters = {
        names.get(name, name): replace(entry, scales=None, shifts=None, where=None)
        for name, entry in model.parameters.items()
    }
    learn = {
        name: replace(
            block, outputs=[replace(own, name=names.get(own.name, own.name)) for own in block.outputs]
        )
        for name, block in model.learn.items()
    }
    return replace(model, parameters=parameters, define={**model.define, **define}, learn=learn), names
