"""Prints pins for pip: the lowest version that pyproject.toml allows of all that users install."""

import tomllib
from pathlib import Path

FOR_DEVELOPERS = ("test", "benchmark")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra, more in project["optional-dependencies"].items():
    if extra not in FOR_DEVELOPERS:
        requirements += more
for requirement in requirements:
    if ">=" not in requirement:
        raise SystemExit(f"pyproject.toml gives no lowest version of {requirement}")
    print(requirement.replace(">=", "=="))
