"""The table of how the groups differ."""

import numpy as np
import pandas as pd

from ..prediction.interface import Member, Result
from ..uncertainty.between_groups import BetweenGroups
from ..uncertainty.posterior import Z95
from .parameters import Estimated

NEW_GROUP = "(new)"
_COLUMNS = ["column", "group", "runs", "name", "effect", "value", "lower", "upper", "between_sd"]


def groups_table(result: Result) -> pd.DataFrame:
    """Of the members that have the first one's model, and had runs of the same groups."""
    members = [own for own in result.members if _kind(own) == _kind(result.members[0])]
    if not members or not members[0].system.model.variables.group_effects:
        return pd.DataFrame(columns=_COLUMNS)
    model = members[0].system.model
    names = model.variables.group_effects
    each = [Estimated.of(member.system, member.posterior, names) for member in members]
    found = each[0] if len(each) == 1 else Estimated.pooled(each, result.bootstrap)
    estimates = dict(zip(names, zip(found.value, found.widening * found.sd)))
    spreads = [member.between_groups or BetweenGroups() for member in members]
    sds = {name: np.sqrt(np.mean([own.sd[name] ** 2 for own in spreads])) for name in spreads[0].sd}
    between = BetweenGroups(sds, spreads[0].runs)
    rows = []
    for column, grouping in model.variables.groupings.items():
        estimates |= {name: (0.0, sd) for name, sd in between.predictive_sd(model, column).items()}
        for target, effects in grouping.effects.items():
            for indicator, name in effects.items():
                value, sd = estimates[name]
                numbers = value + Z95 * sd * np.array([0, -1, 1])
                numbers[0] = value  # also where it has no sd
                kind, shown = (
                    ("factor", np.exp(numbers)) if model.parameters[name].scales else ("shift", numbers)
                )
                group = grouping.labels.get(indicator, NEW_GROUP), between.runs.get(indicator, 0)
                rows.append([column, *group, target, kind, *shown, sds.get(effects[grouping.unseen], np.nan)])
    return pd.DataFrame(rows, columns=_COLUMNS)


def _kind(member: Member) -> object:
    runs = member.between_groups.runs if member.between_groups else {}
    return member.system.model, {name for name, count in runs.items() if count}
