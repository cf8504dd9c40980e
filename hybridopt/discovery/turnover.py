"""How much of each species the runs made or used up, from the data alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.records import Array
from ..dynamics.equations import column
from ..model.experiment import Experiment
from ..model.model import Model
from ..numerics.kernel import Kernel
from ..objective.task import Task

_NOISE_SDS = 2.0  # of a reading; two readings of one value differ by less than this, five times in six


class Turnover:
    """The measured change of each species, less what flows, gas exchange and events account for.

    Amounts are concentrations times the volume, summed from each run's start.
    """

    def __init__(self, model: Model, experiments: Sequence[Experiment]) -> None:
        task = Task(replace(model, reactions=()), experiments)
        self._graph = task.graph
        self._grid = grid = task.grid
        self._sketch = sketch = task.sketch
        names = list(model.species)
        self._index = {name: i for i, name in enumerate(names) if i in sketch.measured.state}
        self._volume = self.values(model.volume.name if model.volume else "1")
        jumped = task.graph.evaluate("jumped", sketch.states, grid.rows, sketch.p)
        ends = np.roll(sketch.states, -1, axis=0)
        carried = task.graph.evaluate("derivative", (jumped + ends) / 2, grid.middle, sketch.p)
        self._made = np.nan_to_num(ends - jumped - carried * grid.width[:, None], posinf=0, neginf=0)
        self.inert = [name for name in self._index if not self.varies(name)]  # as a product never made
        self._index = {name: i for name, i in self._index.items() if name not in self.inert}
        self.measured = list(self._index)

    def values(self, text: str) -> Array:
        """An expression of the model at every node."""
        graph = self._graph
        kernel = Kernel(graph.arguments, [column([graph.equations(text)])])
        return np.nan_to_num(kernel(self._sketch.states, self._grid.points, self._sketch.p)[0][:, 0])

    def varies(self, text: str, within_runs: bool = False) -> bool:
        """Whether an expression takes several values."""
        values = self.values(text)
        parts = np.split(values, self._grid.first[1:-1]) if within_runs else [values]
        return any(np.ptp(part) > 1e-9 * np.abs(part).max() for part in parts)

    def starts(self, species: str) -> Array:
        """In each run."""
        return self.values(species)[self._grid.first[:-1]]

    def gains(self, species: str) -> Array:
        """The most that each run had made of it at any sample."""
        most = np.zeros(len(self._grid.names))
        np.maximum.at(most, self._grid.run[self._samples(species)], self.amounts(species))
        return most

    def amounts(self, species: str) -> Array:
        """What has been made of it, at each of its samples."""
        return self._summed(self._made[:, self._index[species]])[self._samples(species)]

    def exposure(self, driver: str, species: str) -> Array:
        """What a rate equal to `driver` would have made, at the samples of `species`."""
        values = self.values(driver)
        return self._summed((values + np.roll(values, -1)) / 2 * self._grid.width)[self._samples(species)]

    def swings(self, species: str) -> tuple[float, float]:
        """The largest rise and the largest fall in a run beyond the noise, as means over the runs."""
        measured = self._sketch.measured
        own = measured.state == self._index[species]
        noise = np.zeros(len(self._grid))
        noise[measured.node[own]] = measured.sd[own]
        nodes = self._samples(species)
        margin = _NOISE_SDS / 2 * (noise * self._volume)[nodes]
        amounts = self.amounts(species)
        rises = []
        falls = []
        for run in np.unique(self._grid.run[nodes]):
            within = self._grid.run[nodes] == run
            low = (amounts - margin)[within]
            high = (amounts + margin)[within]
            rises.append(np.max(low - np.minimum.accumulate(high), initial=0))
            falls.append(np.max(np.maximum.accumulate(low) - high, initial=0))
        return float(np.mean(rises)), float(np.mean(falls))

    def explained_by(self, driver: str, species: str) -> float:
        """The share of the squared amounts that one constant times the driver accounts for."""
        amounts = self.amounts(species)
        exposure = self.exposure(driver, species)
        size = (amounts @ amounts) * (exposure @ exposure)
        return float((amounts @ exposure) ** 2 / size) if size > 0 else 0.0

    def table(self) -> Array:
        """(samples, measured species): the amounts wherever any of them was sampled."""
        nodes = np.unique(self._sketch.measured.node)
        return np.column_stack([self._summed(self._made[:, i])[nodes] for i in self._index.values()])

    def steps(self) -> Array:
        """As `table`, from each sample to the next in its run."""
        run = self._grid.run[np.unique(self._sketch.measured.node)]
        return np.diff(self.table(), axis=0)[np.diff(run) == 0]

    def _samples(self, species: str) -> Array:
        measured = self._sketch.measured
        return np.union1d(measured.node[measured.state == self._index[species]], self._grid.first[:-1])

    def _summed(self, per_interval: Array) -> Array:
        grid = self._grid
        amounts = per_interval * (self._volume + np.roll(self._volume, -1)) / 2 * (grid.width > 0)
        before = np.cumsum(amounts) - amounts
        return before - before[grid.first[:-1]][grid.run]
