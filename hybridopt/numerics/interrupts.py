"""Turns Ctrl-C into a flag, so that it never tears through a solver's C++ frames."""

import signal
import threading
from typing import Any, ClassVar, Self


class Interrupt:
    """While entered, Ctrl-C sets `requested`; a second one acts as usual.

    Nested uses share the request. Unless some use calls `absorb`, the outermost one raises
    KeyboardInterrupt as it is left.
    """

    _outermost: ClassVar["Interrupt | None"] = None

    def __enter__(self) -> Self:
        self._requested = self._absorbed = False
        main = threading.current_thread() is threading.main_thread()
        self._owner: Interrupt = (Interrupt._outermost if main else None) or self
        if main and self._owner is self and signal.getsignal(signal.SIGINT) is not None:
            self._previous = signal.signal(signal.SIGINT, self._note)
            Interrupt._outermost = self
        return self

    def __exit__(self, *_: object) -> None:
        if Interrupt._outermost is self:
            Interrupt._outermost = None
            signal.signal(signal.SIGINT, self._previous)
            if self._requested and not self._absorbed:
                raise KeyboardInterrupt

    @property
    def requested(self) -> bool:
        return self._owner._requested

    def absorb(self) -> None:
        """Say that the request was honoured. An enclosing use still sees it and must say so itself."""
        self._absorbed = True

    def _note(self, *_: Any) -> None:
        if self._requested:
            raise KeyboardInterrupt
        self._requested = True
