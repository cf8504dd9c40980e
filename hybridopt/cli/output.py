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
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ..base import files
from ..base.errors import HybridoptWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

UNTRUSTED = 3  # the exit status when results were written but a solve did not converge
notes: list[str] = []  # the warnings so far, which a report repeats


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def show(*results: object) -> None:
    import pandas as pd

    for result in results:
        if isinstance(result, pd.DataFrame):
            result = result.to_string(index=False, float_format="{:.4g}".format)
        print(printable(str(result)))


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    def note(message: Warning | str, *_: object, **__: object) -> None:
        if (text := str(message)) not in notes:
            notes.append(text)
            say(f"Warning: {text}")

    notes.clear()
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
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is one of the inputs. Choose another --out.")
    check_folder(path.parent)


def table(content: "pd.DataFrame", out: Path | None) -> None:
    if out is None:
        sys.stdout.write(files.csv_text(content))
    else:
        save({out: files.csv_text(content)})


def report(folder: Path, page: str, sheet: bytes | None = None, **tables: "pd.DataFrame") -> None:
    """Each table as a CSV file of its name, any operator's sheet, and report.html."""
    from ..data.folders import SHEET

    texts = {folder / f"{name}.csv": files.csv_text(content) for name, content in tables.items()}
    save({**texts, **({folder / SHEET: sheet} if sheet else {}), folder / "report.html": page})


def save(results: Mapping[Path, str | bytes]) -> None:
    """Files that these would replace are first copied to a numbered folder under `earlier`."""
    contents = {path: text.encode() if isinstance(text, str) else text for path, text in results.items()}
    present = [path for path in contents if path.is_file()]
    folder = next(iter(contents)).parent
    try:
        if any(path.read_bytes() != contents[path] for path in present):
            kept = next(p for k in itertools.count(1) if not (p := folder / "earlier" / str(k)).exists())
            kept.mkdir(parents=True)
            for path in present:
                shutil.copy2(path, kept)
            say(f"The earlier {', '.join(path.name for path in present)}: kept in {kept}")
    except OSError as error:
        raise InputError(
            f"cannot keep the earlier results in {folder} ({error.strerror}). Choose another --out."
        ) from None
    for path, content in contents.items():
        files.write(path, content)
    say(f"Wrote {', '.join(map(str, contents))}")
