"""Watches the iterations of any method: progress, limits, early stopping and the best point so far."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.progress import Progress
from ..base.records import Array
from ..numerics.interrupts import Interrupt


class Outcome(NamedTuple):
    converged: bool
    message: str
    final: bool = False  # nothing may run after it


EARLY = Outcome(True, "The fit was stopped early, where the validation error was lowest.")


class Monitor:
    def __init__(
        self, interrupt: Interrupt, progress: Progress, time_limit: float | None, target: float | None
    ) -> None:
        self.validation: Callable[[Array], float] | None = None
        self.history: list[tuple[float, float, float]] = []  # seconds, training WSSE, validation WSSE
        self._interrupt, self._progress, self._time_limit, self._target = (
            interrupt,
            progress,
            time_limit,
            target,
        )
        self._began = time.perf_counter()
        self.reset()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def reset(self) -> None:
        """Forget the best point, as a new method begins."""
        self.best: Array | None = None
        self.stopped = False
        self._best_score, self._since_best = np.inf, 0

    def objective_changed(self) -> None:
        if self.validation is None:
            self._best_score = np.inf

    def halted(self) -> Outcome | None:
        kept = "before it converged. This is the best result until then."
        if self._interrupt.requested:
            return Outcome(False, f"The fit was interrupted {kept}", final=True)
        if self._time_limit is not None and self.seconds > self._time_limit:
            return Outcome(False, f"The time limit of {self._time_limit:g} s ran out {kept}", final=True)
        return None

    def see(self, values: Array, cost: float, wsse: float, patience: int) -> Outcome | None:
        """Note an iterate. An outcome means: stop, and take `best`."""
        checked = self.validation(values) if self.validation else np.nan
        self.history.append((self.seconds, wsse, checked))
        self._progress.advance(f"WSSE {wsse:.4g}")
        score, self._since_best = checked if self.validation else cost, self._since_best + 1
        reached = self._target is not None and wsse <= self._target
        if score < self._best_score or reached:
            self.best, self._best_score, self._since_best = values.copy(), score, 0
        outcome = self.halted()
        if reached:
            outcome = Outcome(True, f"The fit stopped as asked, at the target WSSE of {self._target:g}.")
        elif self.validation and self._since_best > patience:
            outcome = outcome or EARLY
        self.stopped = outcome is not None
        return outcome
