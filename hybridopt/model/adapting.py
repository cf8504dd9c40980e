"""A model as it reads some runs: with their categories and their feeding rules."""

from ..data.runs import Runs
from .categories import with_categories
from .lookup import rules_in
from .model import Model
from .rules import with_rules


def adapted(model: Model, runs: Runs) -> Model:
    return with_rules(with_categories(model, runs), rules_in(model, runs))
