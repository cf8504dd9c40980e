"""An FMI 2.0 unit for model exchange and co-simulation, with its C sources and, if it can be built, a binary."""

import hashlib
import io
import struct
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path

from ...base.errors import warn
from ...model.model import Model
from ...numerics.compiler import c_compiler
from ...results.predictor import Predictor
from ..naming import spelled
from ..symbolic import ExportForm
from .description import model_description
from .equations import equations_code
from .variables import Layout

_SHIPPED = ("unit.c", "integrator.h", "standalone.h")
_SYSTEMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_FLAGS = ("-std=c99", "-O1", "-shared", "-fPIC", "-DHYBRIDOPT_STANDALONE")


def write(source: Model | Predictor, path: Path) -> dict[Path, str | bytes]:
    layout = Layout(ExportForm(source))
    identifier = spelled(path.stem)
    code = equations_code(layout, identifier)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(code.encode()).digest()[:16])}}}"
    sources = {name: Path(__file__).with_name(name).read_bytes() for name in _SHIPPED}
    sources["equations.h"] = f'{code}\n#define MODEL_GUID "{guid}"\n'.encode()
    contents = {"modelDescription.xml": model_description(layout, identifier, guid)}
    contents |= {f"sources/{name}": text for name, text in sources.items()}
    return {path: _zipped(contents | _binary(sources, identifier))}


def _binary(sources: Mapping[str, bytes], identifier: str) -> dict[str, bytes]:
    """By its place in the archive. Without one, a warning says why."""
    compiler = c_compiler()
    if sys.platform not in _SYSTEMS:
        reason = f"FMI 2.0 has no place for a binary for {sys.platform}"
    elif compiler is None:
        reason = "no C compiler was found (install gcc or clang, or name one in CC)"
    else:
        system, ending = _SYSTEMS[sys.platform]
        with tempfile.TemporaryDirectory() as folder:
            for name, text in sources.items():
                Path(folder, name).write_bytes(text)
            library = Path(folder, identifier + ending)
            command = [compiler, *_FLAGS, str(Path(folder, "unit.c")), "-o", str(library), "-lm"]
            built = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if built.returncode == 0:
                return {f"binaries/{system}{8 * struct.calcsize('P')}/{library.name}": library.read_bytes()}
        reason = f"{compiler} failed ({built.stderr.strip()[:300] or 'without a message'})"
    warn(f"the FMU has C sources and no binary, since {reason}. The tool that imports it must compile them.")
    return {}


def _zipped(contents: Mapping[str, bytes]) -> bytes:
    """Without dates, so that the same model gives the same file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
