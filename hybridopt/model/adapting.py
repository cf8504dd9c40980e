"""A model as it reads some runs: with their categories, their groups and their feeding rules."""

from ..data.runs import Runs
from .categories import with_categories
from .grouping import with_groups, without_group_effects
from .lookup import rules_in
from .model import Model
from .rules import with_rules


def adapted(model: Model, runs: Runs) -> Model:
    spread = with_groups(with_categories(without_group_effects(model), runs), runs, model.parameters)
    return with_rules(spread, rules_in(model, runs))
