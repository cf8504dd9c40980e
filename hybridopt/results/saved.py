"""The saved fit: versioned JSON, and the migration of earlier versions."""

import json
from typing import Any

from ..base import files
from ..base.errors import InputError
from ..base.records import plain, require
from ..base.status import Status
from ..base.version import __version__

# Version 2 opens as it is.
FORMAT = 3  # it adds `model_error`, `persistence`, `discrepancy`, `evidence`, groups, transfers and the courses' events


def saved_text(kind: str, record: Any) -> str:
    """The file's text for a record of this kind."""
    head = {"format": "hybridopt", "version": FORMAT, "written_by": __version__, "kind": kind}
    return json.dumps(head | {"content": plain(record)}, allow_nan=False) + "\n"


def saved_content(text: str) -> tuple[str, Any]:
    """The kind of fit that a file's text holds, and its content in the present format."""
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"the saved fit is cut short or damaged ({error}). Restore it or fit again."
        ) from None
    is_ours = isinstance(saved, dict) and saved.get("format") == "hybridopt"
    require(is_ours, "this is not a saved hybridopt fit.")
    content = files.versioned(saved, FORMAT).get("content")
    if saved.get("version", 1) == 1:
        content = _from_version_1(content)
    return str(saved.get("kind")), content


def _from_version_1(record: Any) -> Any:
    """Version 1 had no status, and did not say whether an ensemble was a bootstrap.

    Whatever is damaged is left for parsing to refuse.
    """
    if not isinstance(record, dict):
        return record
    record = dict(record)
    if isinstance(record.get("converged"), bool):
        record["status"] = Status.CONVERGED if record.pop("converged") else Status.FAILED
    if "base" in record:
        record["base"] = _from_version_1(record["base"])
    if isinstance(record.get("members"), list):
        record["members"] = [_from_version_1(member) for member in record["members"]]
        runs = [member.get("runs") for member in record["members"] if isinstance(member, dict)]
        record["bootstrap"] = any(own != record.get("runs") for own in runs)
    return record
