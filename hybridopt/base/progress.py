"""Progress of long work on standard error: a bar in a terminal, a line now and then elsewhere."""

import contextlib
import contextvars
import os
import sys
import time
from collections.abc import Iterator
from typing import Any, Self

_silent = contextvars.ContextVar("silent", default=False)
_BAR_AFTER, _LINE_EVERY = 0.7, 10.0  # seconds


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


class Progress:
    """Shows nothing for quick work, inside other shown work, or when HYBRIDOPT_PROGRESS is 0."""

    def __init__(self, label: str, total: int | None = None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._shown = not _silent.get() and os.environ.get("HYBRIDOPT_PROGRESS") != "0"
        self._token, self._since = _silent.set(True), time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        _silent.reset(self._token)
        if self._bar is not None:
            self._bar.stop()

    def advance(self, note: str = "") -> None:
        self._done += 1
        if not self._shown:
            return
        waited = time.monotonic() - self._since
        if self._bar is None and waited > _BAR_AFTER and sys.stderr.isatty():
            self._open_bar()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done, description=f"{self._label} {note}")
        elif waited > _LINE_EVERY:
            self._since = time.monotonic()
            count = f"{self._done} of {self._total}" if self._total else f"iteration {self._done}"
            print(f"{self._label}: {count} {note}", file=sys.stderr)

    def _open_bar(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
        )
        self._task = self._bar.add_task(self._label, total=self._total)
        self._bar.start()
