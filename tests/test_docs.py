"""Runs the manual's snippets as a reader would: in one folder, the tutorial first."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT

import hybridopt as ho

PAGES = sorted(
    [ROOT / "README.md", *(ROOT / "docs").glob("*.md")], key=lambda page: (page.name != "tutorial.md", page)
)
# Installing is what CI starts with, and the studies and the cluster have tests of their own.
ELSEWHERE = re.compile(r"pip install|pytest|python studies/|^dask |--scheduler")


@pytest.mark.filterwarnings("ignore:an optimiser exploits the errors of a single fit")
@pytest.mark.study
@pytest.mark.long
def test_every_snippet_runs(cli, monkeypatch):
    for folder in ("docs", "models"):
        shutil.copytree(ROOT / folder, folder)
    monkeypatch.syspath_prepend(Path.cwd())
    names = {}
    for page in PAGES:
        for language, file, text in re.findall(
            r"(?ms)^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text()
        ):
            if file:
                Path(file).write_text(text)
            if language == "toml":
                assert tomllib.loads(text)
            if language == "toml" and file:
                (ho.Problem if "horizon" in text else ho.Study if "[factors]" in text else ho.Model).load(
                    file
                )
            if language == "python":
                sys.path_importer_cache.pop(str(Path.cwd()), None)
                exec(compile(text, str(page), "exec"), names)
            for line in text.splitlines() if language == "sh" else ():
                program, *arguments = shlex.split(line, comments=True)
                if program == "hybridopt" and not ELSEWHERE.search(line):
                    status, _, messages = cli(*arguments)
                    assert status == 0, f"{page.name}: {line}\n{messages}"
                elif not ELSEWHERE.search(line) and shutil.which(program):
                    subprocess.run(line, shell=True, check=True, capture_output=True)
    assert names["plan"].constraints["met"].all() and names["fit"].wsse(names["test"]) < 3
    assert ho.optimize(names["fit"], "yield.toml", starts=1).constraints["met"].all()


@pytest.mark.long
@pytest.mark.study
def test_the_demo_goes_from_data_to_a_recipe(cli):
    status, out, _ = cli("demo")
    delivered, best = map(
        float, re.search(r"gives P\*V = (\S+)\. The best training run gave (\S+),", out).groups()
    )
    assert status == 0 and delivered > 1.15 * best and "Trusted." in out
    assert "beats the baseline on every variable" in out and "Monod in S" in out
    assert [int(gap) <= 8 for gap in re.findall(r"off by at most (\d+) %", out)] == [True, True]
    assert "<strong>Validated.</strong>" in Path("hybridopt-demo/page.html").read_text(encoding="utf-8")
    assert cli("check", "hybridopt-demo/model.toml", "hybridopt-demo/runs.csv")[0] == 0


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]+))?\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
                assert anchor in [heading.replace(" ", "-") for heading in headings], f"{page.name}: {anchor}"
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in ho.__all__ if f"`{name}`" not in reference] == ["__version__"]
