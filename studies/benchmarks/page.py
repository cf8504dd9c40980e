"""How soon an exported page answers a slider in headless Chromium, and how close it is to `predict`."""

import io
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas as pd
from common import Study, if_present, model
from playwright.sync_api import Browser, sync_playwright
from simulated import cell_culture

import hybridopt as ho

# Milliseconds from a slider's event until the frame with its curves is painted, and until the bands are drawn.
MOVE = """async ([k, share]) => {
  const sliders = document.querySelectorAll("input[type=range]");
  const slider = sliders[k % sliders.length];
  const painted = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  document.getElementById("reset").click();
  await painted();
  const began = performance.now();
  slider.value = Number(slider.min) + share * (slider.max - slider.min);
  slider.dispatchEvent(new Event("input"));
  await painted();
  const curves = performance.now() - began;
  while (document.body.className === "pending") await painted();
  return [curves, performance.now() - began];
}"""


def chromium() -> str | None:
    return next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


def cases(quick: bool) -> Iterator[tuple[str, Any, pd.DataFrame | None]]:
    time = np.arange(0.0, 25, 2)
    rates = np.linspace(0.01, 0.06, 8)
    design = pd.concat(
        pd.DataFrame({"run": f"r{k}", "time": time, "F": f * (time >= 2 + 2 * (k % 3))})
        for k, f in enumerate(rates)
    )
    runs = ho.simulate(model("demo_plant"), design).to_frame()[["run", "time", "F", "X", "S", "P"]]
    recipe = pd.DataFrame(
        {"time": [0, 4, 24], "F": [0, 0.03, 0.03], "X_initial": 1, "S_initial": 10, "P_initial": 0}
    )
    draft = ho.draft(runs)
    yield "fed-batch, one fit", ho.fit(draft, runs, method="lm"), recipe
    if not quick:
        yield "fed-batch, autofit", ho.autofit(draft, runs), recipe
        runs = ho.simulate(model("cell_culture_plant"), cell_culture.campaign(0))
        recipe = cell_culture.recipe(cell_culture.LEVELS // 2)
        yield (
            "cell culture, ensemble",
            ho.ensemble(model("cell_culture"), runs, members=5, bootstrap=False),
            recipe,
        )
        with if_present():
            folder = datasets.folder("measured") / "cho_t127"
            yield (
                "cho_t127, autofit",
                ho.autofit(ho.Model.load(folder / "model.toml"), folder / "runs.csv"),
                None,
            )


def measured(browser: Browser, fit: Any, path: Path, moves: int) -> dict[str, float]:
    """The differences are those after the last move: of a curve in its peak, and of a band in its greatest width."""
    tab = browser.new_page()
    tab.goto(path.resolve().as_uri())
    shares = np.random.default_rng(0).uniform(0.2, 0.8, moves)
    curves, bands = np.array([tab.evaluate(MOVE, [k, share]) for k, share in enumerate(shares)]).T
    names, time, recipe, *parts = tab.evaluate(
        "[DATA.quantities.map(own => own.name), page.forecast.time, recipeCsv(DATA, page.run),"
        " page.forecast.values, page.forecast.lower, page.forecast.upper]"
    )
    tab.close()
    values, lower, upper = (pd.DataFrame(own, time, names).groupby(level=0).first() for own in parts)
    table = fit.predict(pd.read_csv(io.StringIO(recipe)), times=values.index).set_index(values.index)
    low, high = (
        table[[f"{name}_true_{end}" for name in names]].set_axis(names, axis=1) for end in ("lower", "upper")
    )
    widths = (high - low).max()
    gaps = np.maximum((lower - low).abs(), (upper - high).abs()).max()
    return {
        "members": len(fit.record.members),
        "corrected": bool(fit.record.correction),
        "kB": path.stat().st_size / 1e3,
        "curves_median_ms": np.median(curves),
        "curves_slowest_ms": curves.max(),
        "bands_median_ms": np.median(bands),
        "curve_difference": ((values - table[names]).abs().max() / table[names].abs().max()).max(),
        "band_difference": (gaps / widths)[widths > 1e-6 * table[names].abs().max()].max(),
    }


def main() -> None:
    study = Study(__doc__)
    if not (program := chromium()):
        raise SystemExit("This needs Chromium on the PATH.")
    pages = []
    for k, (label, fit, recipe) in enumerate(cases(study.quick)):
        fit.save(study.out / f"fit{k + 1}.json")
        pages.append((label, fit, *ho.export(fit, study.out / f"page{k + 1}.html", run=recipe)))
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        rows = [{"case": label} | measured(browser, *own, study.size(20, 2)) for label, *own in pages]
    study.table("page", rows)
