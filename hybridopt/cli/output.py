"""Messages on standard error, and results that never replace earlier ones."""

import contextlib
import io
import itertools
import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from ..base import files
from ..base.errors import HybridoptWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

UNTRUSTED = 3  # the exit status when results were written, but a solve did not converge or a part is missing
notes: list[str] = []  # the warnings so far, which a report repeats


@dataclass
class Outcome:
    """What became of the command's results so far."""

    has_written: bool = False
    is_cut_short: bool = False  # standard output took less than it was given

    @property
    def failure(self) -> int:
        """The exit status if it fails now."""
        return UNTRUSTED if self.has_written else 1


outcome = Outcome()


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str) -> None:
    _send(sys.stderr, printable(text) + "\n")


def show(*results: object) -> None:
    import pandas as pd

    for result in results:
        if isinstance(result, pd.DataFrame):
            result = result.to_string(index=False, float_format="{:.4g}".format)
        _print(printable(str(result)) + "\n")


def _print(text: str) -> None:
    """If standard output fails, the command goes on, since it may have files to write."""
    if error := _send(sys.stdout, text):
        outcome.is_cut_short = True
        if not isinstance(error, BrokenPipeError):  # the reader, such as `head`, has seen enough
            say(f"Error: cannot write to standard output ({error.strerror}). Send it somewhere else.")


def _send(stream: TextIO | None, text: str) -> OSError | None:
    """A file or a pipe gets the bytes that --out would write, whatever the system's code page and line ends."""
    try:
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.flush()
            rest = memoryview(text.encode(errors="backslashreplace"))
            while rest:  # an unbuffered stream may take a part
                rest = rest[stream.buffer.write(rest) :]
            stream.flush()
        elif stream:
            print(text, end="", file=stream, flush=True)
    except OSError as error:
        mute(stream)
        return error
    return None


def mute(stream: TextIO | None) -> None:
    """What is left in its buffer would fail again as Python exits."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        if stream:
            os.dup2(nowhere.fileno(), stream.fileno())


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    def note(message: Warning | str, *_: object, **__: object) -> None:
        if (text := str(message)) not in notes:
            notes.append(text)
            say(f"Warning: {text}")

    notes.clear()
    outcome.has_written = outcome.is_cut_short = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", HybridoptWarning)
        warnings.showwarning = note
        yield


def check_folder(folder: Path) -> None:
    """Before the work is done, so that it is not done in vain."""
    existing = next(path for path in (folder, *folder.resolve().parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(f"cannot write into {folder} ({error.strerror}). Choose another --out.") from None


def check_file(path: Path, inputs: Iterable[Path]) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out the name of a file.")
    if is_among(path, inputs):
        raise InputError(f"{path} is one of the inputs. Choose another --out.")
    check_folder(path.parent)


def is_among(path: Path, others: Iterable[Path]) -> bool:
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def table(content: "pd.DataFrame", out: Path | None, plots: Mapping[Path, bytes] | None = None) -> None:
    """A table and its plots are written together."""
    text = files.csv_text(content)
    if out is None:
        _print(text)
    results: dict[Path, str | bytes] = {out: text} if out else {}
    results |= plots or {}
    if results:
        save(results)


def save(results: Mapping[Path, str | bytes], stale: Iterable[Path] = ()) -> None:
    """As `replace`, and says so."""
    replace(results, stale)
    say(f"Wrote {', '.join(map(str, results))}")


def replace(
    results: Mapping[Path, str | bytes], stale: Iterable[Path] = (), inputs: Collection[Path] = ()
) -> None:
    """Write all the results and remove the `stale` files that are no `inputs`, or else change nothing.

    The earlier files are first copied to a numbered folder under `earlier`, unless the results are the same.
    """
    present = [path for path in dict.fromkeys([*results, *stale]) if path.is_file()]
    with files.uninterrupted(), contextlib.ExitStack() as undo:
        try:
            is_same = all(p in results and p.read_bytes() == files.encoded(results[p]) for p in present)
            folders = dict.fromkeys(path.parent for path in present if not is_same)
            kept = [_keep([path for path in present if path.parent == own], undo) for own in folders]
        except OSError as error:
            raise InputError(
                f"cannot keep the earlier results in {present[0].parent} ({error.strerror}). "
                "Choose another --out."
            ) from None
        files.write_all(results, [path for path in present if not is_among(path, inputs)])
        undo.pop_all()
        outcome.has_written = True
        for message in kept:
            say(message)


def _keep(paths: list[Path], undo: contextlib.ExitStack) -> str:
    earlier = paths[0].parent / "earlier"
    kept = next(path for k in itertools.count(1) if not os.path.lexists(path := earlier / str(k)))
    made = kept if earlier.exists() else earlier
    kept.mkdir(parents=True)
    undo.callback(shutil.rmtree, made, ignore_errors=True)
    for path in paths:
        shutil.copy2(path, kept)
    return f"The earlier {', '.join(path.name for path in paths)}: kept in {kept}"
