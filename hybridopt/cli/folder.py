"""A command's folder of results, which holds the earlier set of files or the new one and never a mix.

The head of report.html lists the set, each file with a digest. So the next command knows which files go with
the earlier result, and never takes a user's file of the same name for one of them.
"""

import hashlib
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Self

from ..base import files
from . import output

REPORT = "report.html"
OF_THE_MODEL = ("fit.json", "model.toml", "laws.csv")
OF_A_FIT = (*OF_THE_MODEL, "validated-fit.json", "predictions.csv", "scores.csv")
_UNFINISHED = "The command stopped before this report was finished. Run it again for the report."


class ResultFolder:
    """Takes a result in steps, the costliest part first, so that a failure or an interrupt loses only the rest.

    later:  names that a later step writes. The first step puts their earlier files away too.
    keep:   names of the earlier set that the new one builds on
    inputs: what the command read, which stays unless it is written anew
    """

    def __init__(
        self, path: Path, later: Collection[str] = (), keep: Collection[str] = (), inputs: Iterable[Path] = ()
    ) -> None:
        self._path = path
        self._inputs = list(inputs)
        earlier = _listed(path)
        self._digests = {name: digest for name, digest in earlier.items() if name in keep}
        unchanged = {file.name for file in results_in(path)}
        self._stale = [path / name for name in sorted({*later, *unchanged - {*keep}})]
        self._edited = [path / name for name in earlier if name not in {*unchanged, *keep, *later}]
        self._page = ""
        self._written: dict[Path, None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._written:
            return
        output.say(f"Wrote {', '.join(map(str, self._written))}")
        for file in self._edited:
            if file.is_file() and file not in self._written and not output.is_among(file, self._inputs):
                output.say(f"{file} came with the earlier results. It was edited since, so it stays.")

    def write(self, contents: Mapping[str, str | bytes], page: str | None = None) -> None:
        """All of these files or none. Until a `page` is given, the report says that it is unfinished."""
        from ..report.pages import failure_html

        page = page or self._page or failure_html("No report", [_UNFINISHED, *output.notes])
        digests = self._digests | {name: _digest(files.encoded(own)) for name, own in contents.items()}
        listing = " ".join(f"{name}={digest}" for name, digest in sorted(digests.items()))
        report = page.replace("</head>", f'<meta name="results" content="{listing}"></head>', 1)
        results = {self._path / name: own for name, own in {**contents, REPORT: report}.items()}
        if self._written:
            files.write_all(results)
        else:
            output.replace(results, self._stale, self._inputs)
        self._page, self._digests = page, digests
        self._written |= dict.fromkeys(results)


def results_in(folder: Path) -> list[Path]:
    """The report that a command left there, and those of its files that are still as it wrote them."""
    listed = _listed(folder)
    names = [name for name, digest in listed.items() if _digest(_content(folder / name)) == digest]
    return [folder / name for name in (*names, REPORT)] if listed else []


def _listed(folder: Path) -> dict[str, str]:
    found = re.search(rb'<meta name="results" content="([ -~]*?)">', _content(folder / REPORT))
    return dict(re.findall(r"([\w-]+\.\w+)=(\w+)", found[1].decode())) if found else {}


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes() if path.is_file() else b""
    except OSError:
        return b""


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
