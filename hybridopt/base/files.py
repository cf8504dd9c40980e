"""Reading text in any usual encoding, and writing without ever losing an earlier file."""

import codecs
import contextlib
import errno
import functools
import os
import re
import signal
import threading
import tomllib
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import limits
from .errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

_LINE = 100  # characters, beyond which a list in a TOML file is broken up
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        limits.check(os.stat(path).st_size, limit, "the size in bytes", "Split the file or thin it out.")
        with open(path, "rb") as file:
            content = file.read(limit + 1)  # a pipe reports no size
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}). Check the path.") from None
    limits.check(len(content), limit, "the size in bytes", "Split the file or thin it out.")
    return content


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with Unix line ends."""
    encoding = encoding or _encoding_of(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(f"the file is not {encoding} text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError("the file is not text. Save it as UTF-8 text, or a table as CSV or .xlsx.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _encoding_of(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:4000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
        return "utf-8"
    except UnicodeError:
        pass
    # Lone high bytes (µ, °, ä) are too few for statistics, and are Western European nearly always.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content).best()
    return best.encoding if best else "latin-1"


def read_toml(path: PathLike) -> dict[str, Any]:
    return parse_toml(decode(read_bytes(path, limits.MODEL_BYTES)))


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        shown = f" The line reads: {text.split(chr(10))[int(line[1]) - 1].strip()[:120]}" if line else ""
        raise InputError(
            f"not valid TOML: {error}. Text needs straight quotes, numbers a decimal point.{shown}"
        ) from None


def encoded(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def write(path: PathLike, content: str | bytes) -> Path:
    """Write beside the target and rename, so that the target is always whole."""
    write_all({Path(path): content})
    return Path(path)


def write_all(contents: Mapping[Path, str | bytes], remove: Iterable[Path] = ()) -> None:
    """Write these files and remove those, or else change nothing."""
    drafts = {target: _beside(target) for target in contents}
    try:
        for target, draft in drafts.items():
            with _writing(target):
                if target.is_dir():
                    raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
                target.parent.mkdir(parents=True, exist_ok=True)
                with open(draft, "wb") as file:
                    file.write(encoded(contents[target]))
                    file.flush()
                    os.fsync(file.fileno())
        with uninterrupted():
            _exchange(drafts, remove)
    finally:
        _discard(drafts.values())


def _exchange(drafts: Mapping[Path, Path], remove: Iterable[Path]) -> None:
    """The old files leave before a new one comes, so not even a process that is killed leaves both kinds.

    The first is replaced in one step instead, and so is never missing.
    """
    first, *others = drafts
    leaving = [path for path in dict.fromkeys([*others, *remove]) if path != first and os.path.lexists(path)]
    aside = {path: _beside(path) for path in leaving}
    with contextlib.ExitStack() as undo:
        for path, hidden in aside.items():
            with _writing(path):
                os.replace(path, hidden)
            undo.callback(os.replace, hidden, path)
        for path, draft in drafts.items():
            with _writing(path):
                before = path.read_bytes() if others and path.is_file() else None
                os.replace(draft, path)
            undo.callback(path.unlink if before is None else functools.partial(path.write_bytes, before))
        undo.pop_all()
    _discard(aside.values())


def _beside(path: Path) -> Path:
    return path.parent / f".{uuid.uuid4().hex}.part"


def _discard(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Close it if it is open, or choose" if isinstance(error, PermissionError) else "Choose"
        raise InputError(f"cannot write {target} ({error.strerror}). {remedy} another path.") from None


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C, or a request to terminate, takes effect when the block ends."""
    held: list[int] = []
    try:
        with contextlib.ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():  # no other is interrupted
                for number in filter(lambda own: signal.getsignal(own) is not None, _INTERRUPTS):
                    handler = signal.signal(number, lambda own, _: held.append(own))
                    restore.callback(signal.signal, number, handler)
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def csv_text(table: "pd.DataFrame") -> str:
    """CSV in which no name turns into a formula when a spreadsheet opens it."""

    def inert(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and cell.startswith(FORMULA_START) else cell

    safe = table.rename(columns=inert)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(inert)
    return safe.to_csv(index=False, lineterminator="\n")


def versioned(content: dict[str, Any], newest: int) -> dict[str, Any]:
    """A file's content without its `version` key, which is 1 where absent."""
    version = content.get("version", 1)
    if not isinstance(version, int) or version < 1:
        raise InputError(f"version: expected a whole number from 1, but got {version!r:.40}.")
    if version > newest:
        raise InputError(
            f"the file has format version {version}, and this hybridopt reads up to {newest}. Upgrade it."
        )
    return {key: value for key, value in content.items() if key != "version"}


def toml_text(content: dict[str, Any], nested: tuple[str, ...] = ()) -> str:
    """TOML with one line per entry of a section, as people write it. `nested` sections hold sections."""
    import tomli_w

    def inline(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(entries(value)) + " }" if value else "{}"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        return tomli_w.dumps({"v": value})[4:-1]

    def key(name: str) -> str:
        return tomli_w.dumps({name: 0})[:-5]

    def entries(table: dict[str, Any]) -> list[str]:
        return [f"{key(name)} = {inline(value)}" for name, value in table.items()]

    def own_lines(table: dict[str, Any]) -> Iterator[str]:
        """As `entries`, with a line for each item of a long list."""
        for (name, value), line in zip(table.items(), entries(table)):
            if isinstance(value, list) and len(line) > _LINE:
                yield from (f"{key(name)} = [", *(f"    {inline(item)}," for item in value), "]")
            else:
                yield line

    top, sections = {}, []
    for name, value in content.items():
        if name in nested:
            sections += [[f"[{name}.{key(inner)}]", *own_lines(table)] for inner, table in value.items()]
        elif isinstance(value, dict):
            sections.append([f"[{name}]", *entries(value)])
        elif isinstance(value, list) and isinstance(value[0], dict):
            sections += [[f"[[{name}]]", *entries(table)] for table in value]
        else:
            top[name] = value
    return "\n\n".join("\n".join(lines) for lines in (entries(top), *sections)) + "\n"
