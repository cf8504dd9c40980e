"""What is known about settings of the factors, as the tables that users get."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.errors import InputError, require_known
from ..base.records import Array, require
from ..control.decisions import tidy
from .chances import Chances, Outlook
from .ranges import Box, Edge

COLUMNS = (
    "chance",
    "extrapolates",
    "claimed",
    "draws",
    "margin",
    "excess",
    "x",
    "y",
    "run",
    "setting",
    "limit",
)
_MAP_LEVELS = 11
_LINE_LEVELS = 41
_DIGITS = 3  # of a range's width, in the levels that are given for it


@dataclass(frozen=True, eq=False)
class Judge:
    chances: Chances
    is_trusted: bool

    def table(self, outlook: Outlook) -> pd.DataFrame:
        """With each specification's own chance, under its text."""
        table = self.chances.space.table(outlook.points).assign(
            chance=outlook.chance,
            extrapolates=outlook.excess > 0,
            claimed=outlook.is_acceptable & self.is_trusted,
            draws=outlook.draws,
        )
        return table.assign(
            **{own.text: each for own, each in zip(self.chances.specifications, outlook.each.T)}
        )

    def of_levels(self, levels: pd.DataFrame) -> pd.DataFrame:
        space = self.chances.space
        require_known("factor", levels.columns, space.names)
        require(len(levels), "there is no setting. Give a row for each, and a column for each factor.")
        whole = pd.DataFrame(dict(zip(space.names, space.set_levels)), levels.index).assign(**levels)
        low, high = space.ranges
        points = (whole.apply(pd.to_numeric, errors="coerce").to_numpy(float) - low) / (high - low)
        if (outside := np.argwhere(~(np.abs(points - 0.5) <= 0.5 + 1e-9))).size:
            row, k = outside[0]
            raise InputError(
                f"'{space.names[k]}' is {whole.iloc[row, k]} in row {row + 1}. Give it from {low[k]:g} to {high[k]:g}."
            )
        return self.table(self.chances.at(np.clip(points, 0, 1), "Chances")).set_index(levels.index)

    def maps(self, pairs: Sequence[tuple[str, str]], centre: Array) -> pd.DataFrame:
        """A lone factor gets a line, and has no `y`. `margin` and `excess` place the edges between the points."""
        names = self.chances.space.names
        grid = np.array(list(itertools.product(np.linspace(0, 1, _MAP_LEVELS), repeat=2)))
        parts = []
        for pair in pairs or [(names[0], "")]:
            own = grid if pair[1] else np.linspace(0, 1, _LINE_LEVELS)[:, None]
            points = np.tile(centre, (len(own), 1))
            points[:, [names.index(name) for name in pair if name]] = own
            outlook = self.chances.at(points, f"Map of {' and '.join(filter(None, pair))}")
            table = self.table(outlook).assign(margin=outlook.margin, excess=outlook.excess)
            parts.append(pd.DataFrame({"x": pair[0], "y": pair[1]}, table.index).join(table))
        return pd.concat(parts, ignore_index=True)

    def ranges(
        self, centre: Array, edges: Sequence[tuple[Edge, Edge]] | None, box: Box | None
    ) -> pd.DataFrame:
        """They are rounded inward, but never past the set point."""
        space = self.chances.space
        unknown = np.full(len(centre), np.nan)
        ends = np.array([[edge.at for edge in own] for own in edges]).T if edges else (unknown, unknown)
        model = space.variants.result.model
        table = pd.DataFrame({"factor": space.names, "how": [own.how for own in space.variants.changes]})
        table["unit"] = [change.unit(model) or "" for change in space.variants.changes]
        table["set_point"] = space.levels(centre)
        table["low"], table["high"] = self._inward(centre, *ends)
        for k, column in enumerate(("low_limit", "high_limit")):
            table[column] = [own[k].limit for own in edges] if edges else ""
        table["box_low"], table["box_high"] = self._inward(centre, *(box or (unknown, unknown)))
        return table.assign(claimed=self.is_trusted and box is not None)

    def rounded(self, points: Array) -> Array:
        """To levels that can be set."""
        low, high = self.chances.space.ranges
        levels = np.round(self.chances.space.levels(points) / self._steps) * self._steps
        return np.clip((levels - low) / (high - low), 0, 1)

    @property
    def _steps(self) -> Array:
        low, high = self.chances.space.ranges
        return 10 ** np.floor(np.log10(high - low) + 1e-9 - _DIGITS + 1)

    def _inward(self, centre: Array, low: Array, high: Array) -> tuple[Array, Array]:
        space = self.chances.space
        middle = space.levels(centre)
        lowest = np.where(
            low <= 0, space.ranges[0], np.ceil(space.levels(low) / self._steps - 1e-6) * self._steps
        )
        highest = np.where(
            high >= 1, space.ranges[1], np.floor(space.levels(high) / self._steps + 1e-6) * self._steps
        )
        return tidy(np.minimum(lowest, middle)), tidy(np.maximum(highest, middle))
