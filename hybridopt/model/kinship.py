"""What models with one vessel and different kinetics have in common."""

from collections.abc import Sequence

from .expressions import names_in
from .model import Model


def share_a_vessel(models: Sequence[Model]) -> bool:
    """Whether they have the same states, read the same data, and observe the same."""

    def vessel(model: Model) -> tuple:
        variables = model.variables
        flows = model.volume, model.feeds, model.outflows, model.gas
        return list(variables.integrated), variables.signals, model.observe, flows

    return all(vessel(model) == vessel(models[0]) for model in models)


def common_names(models: Sequence[Model]) -> set[str]:
    """The variables that mean the same in all of these models, which share a vessel.

    An estimated parameter or a learned output does if it stands in the same expressions in each.
    """
    first, *others = dict.fromkeys(models)
    common = set()
    for name in first.variables.declared:
        meaning = _meaning(first, name)
        if all(name in other.variables.declared and _meaning(other, name) == meaning for other in others):
            common.add(name)
    known = {*common, "t", "pi", *first.variables.measured}
    for name in first.variables.order:
        if not known.issuperset(names_in(first.variables.formulas.get(name, "0"))):
            known.discard(name)
    return common & known


def _meaning(model: Model, name: str) -> object:
    variables = model.variables
    if name in variables.estimated or name in variables.outputs:
        readers = {text for _, text in variables.expressions() if name in names_in(text)}
        return name in variables.outputs, readers
    return variables.formulas.get(name) or model.parameters.get(name)
