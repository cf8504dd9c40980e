"""A page in headless Chromium: its curves are `predict`'s for the recipe that it hands out."""

import io
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from discrepancy import aging
from numpy.testing import assert_allclose
from support import BALANCES, HYBRID, MONOD, design, fitted, simulated

import hybridopt as ho
from hybridopt.analysis.domain import Domain
from hybridopt.analysis.space import Space
from hybridopt.analysis.study import Study
from hybridopt.results.unfitted import as_predictor

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*leaves the region seen in training"),
    pytest.mark.filterwarnings("ignore:.*is predicted to be"),
]
slow = pytest.mark.study

RUN = pd.DataFrame(
    {"time": [0, 2, 3.5, 6, 8], "F": [0, 0.02, 0.02, 0.03, 0.03], "X_initial": 0.6, "S_initial": 9.0}
    | {"F_bolus": [0, 0, 0.04, 0.02, 0], "sample": [0, 0.05, 0.05, 0, 0]}
)
# Growth slows at a biomass that the run passes, and again at a time.
SWITCH = 'rate = "mu*X"', 'rate = "mu*X*where(X > 1.5, 0.7, 1)*where(t > 6.3, 0.8, 1)"'


def switched(model):
    assert SWITCH[0] in (text := model.to_toml())
    return ho.Model.from_toml(text.replace(*SWITCH))


def switched_runs():
    return ho.simulate(switched(MONOD), design())


class Reader:
    """Does on a page what its reader can."""

    def __init__(self, tab):
        self.tab = tab

    def set(self, **levels):
        for label, level in levels.items():
            self.tab.get_by_role("spinbutton", name=f"{label}, as a number").fill(str(level))

    def recipe(self):
        with self.tab.expect_download() as download:
            self.tab.get_by_role("button", name="Download recipe").press("Enter")
        return pd.read_csv(io.BytesIO(download.value.path().read_bytes()))

    def curves(self, part="values"):
        """Before each time's events, as `predict` reports them."""
        self.tab.wait_for_selector("body.done")
        names, time, rows = self.tab.evaluate(
            f"[DATA.quantities.map(own => own.name), page.forecast.time, page.forecast.{part}]"
        )
        return pd.DataFrame(rows, time, names).groupby(level=0).first()

    def text(self, selector):
        return self.tab.locator(selector).inner_text()

    def agrees_with(self, source, bands=None):
        """To four digits, or a millionth of the peak. `bands` is their tolerance, in their greatest width."""
        curves = self.curves().iloc[::-3].sort_index()
        table = as_predictor(source).predict(self.recipe(), times=curves.index, intervals=bool(bands))
        names = [name for name in curves if name in table]
        assert set(as_predictor(source).model.observe) <= set(names)
        for name in names:
            due = table[name].notna().to_numpy()
            expected = table[name][due]
            assert_allclose(
                curves[name][due], expected, rtol=5e-5, atol=1e-6 * expected.abs().max(), err_msg=name
            )
            for end in ("lower", "upper") if bands else ():
                width = (table[f"{name}_true_upper"] - table[f"{name}_true_lower"]).max()
                found, expected = self.curves(end)[name][curves.index[due]], table[f"{name}_true_{end}"][due]
                assert_allclose(found, expected, rtol=1e-5, atol=bands * width, err_msg=f"{name} {end}")
        return table


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright, of the test extra")
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not program:
        pytest.skip("needs Chromium on the PATH, such as Debian's package chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser, tmp_path):
    """Exports a page and opens it offline. It must raise no error, and ask for nothing but itself."""
    context = browser.new_context(offline=True)
    troubles = []

    def open_page(source, width=1200, **options):
        (path,) = ho.export(source, tmp_path / "page.html", **options)
        tab = context.new_page()
        tab.set_viewport_size({"width": width, "height": 800})
        tab.on("pageerror", troubles.append)
        tab.on("request", lambda own: own.url.startswith(("file:", "blob:")) or troubles.append(own.url))
        tab.goto(path.as_uri())
        assert not troubles
        return Reader(tab)

    yield open_page
    context.close()
    assert not troubles


def test_a_fit_with_boluses_and_switches(opened):
    fit = ho.fit(switched(HYBRID), switched_runs(), method="lm")
    reader = opened(fit, run=RUN)
    first = reader.agrees_with(fit, bands=0.01)
    assert first["X"].iloc[0] < 1.5 < first["X"].iloc[-1]
    assert_allclose(first["X"].iloc[-1], fit.predict(RUN, intervals=False)["X"].iloc[-1], rtol=1e-7)
    reader.set(F=1.4, X=0.8, duration=9.5)
    reader.agrees_with(fit, bands=0.01)
    recipe = reader.recipe()
    assert_allclose(recipe["F_bolus"].dropna(), [0.056, 0.028])
    assert (recipe["X_initial"][0], recipe["time"].iloc[-1]) == (0.8, 9.5)


@slow
@pytest.mark.parametrize("bootstrap", [False, True])
def test_an_ensemble(opened, bootstrap):
    fit = ho.ensemble(switched(HYBRID), switched_runs(), members=2, method="lm", bootstrap=bootstrap)
    reader = opened(fit, run=RUN)
    reader.set(F=0.7, S=12)
    reader.agrees_with(fit, bands=0.01)


@slow
def test_an_autofit_with_its_correction(opened):
    fit = ho.autofit(aging.model(aging.PLAIN, ('"mu*X"', '"mu*X*where(X > 1.2, 0.8, 1)"')), aging.runs(8))
    assert fit.record.correction
    study = Study(factors={"T": {"shift": (-2, 2), "from": 3}}, at_end=["integral(P) >= 2"])
    reader = opened(fit, run=aging.WITH_EVENTS, study=study)
    reader.agrees_with(fit, bands=0.01)
    reader.set(T=-1.5, F=1.3, P=0.3)
    reader.agrees_with(fit, bands=0.01)
    curves = reader.curves()
    area = (np.diff(curves.index) * curves["P"].rolling(2).mean().iloc[1:]).sum()
    assert curves["integral(P)"].iloc[-1] == pytest.approx(area, rel=2e-3)


@slow
def test_the_correction_of_a_single_fit_follows_an_estimated_start(opened):
    model = aging.model(("X = { min = 0 }", "X = { min = 0, initial = 0.6, estimate_initial = true }"))
    fit = ho.fit(model, aging.runs().to_frame().drop(columns="X_initial"), method="lm")
    reader = opened(fit, run=aging.WITH_EVENTS.drop(columns="X_initial"))
    assert "X_initial" not in reader.recipe()
    reader.agrees_with(fit, bands=0.01)
    reader.set(X=0.8)
    reader.agrees_with(fit, bands=0.01)


@slow
@pytest.mark.parametrize("law", ["0.9*S/(1e-4 + S)", "0.9*(S > 0)", "0.5*S^0.5", "where(S > 2, 0.9, 0.01)"])
def test_a_substrate_that_runs_out(opened, law):
    model = ho.Model.from_toml(f'{BALANCES}[define]\nmu = "{law}"')
    reader = opened(model, run=RUN)
    assert reader.agrees_with(model)["S"].iloc[-1] < 2.001
    reader.set(F=0.1)
    reader.agrees_with(model)


@slow
def test_rules_ramps_categories_and_a_result_at_harvest(opened):
    model = ho.Model.from_toml(
        BALANCES
        + """
        [inputs]
        T = { interpolation = "linear", unit = "K" }
        is_a = { of = "strain", category = "a" }
        is_b = { of = "strain", category = "<b>" }
        [define]
        mu = "(0.3*is_a + 0.4*is_b)*S/(2 + S)*T/300"
        [harvest]
        quality = { value = "mean(S)" }
        [columns]
        F = { column = "pump", unit = "mL/h" }
        """
    )
    run = RUN.rename(columns={"F": "pump"}).assign(T=[300, 310, 305, 305, 300], strain="a")
    run = run.assign(pump=1000 * run["pump"], F_per_X=0.002, F_to_S=[0, 0, 0, 11, 0])
    reader = opened(model, run=run)
    first = reader.agrees_with(model)["X"].iloc[-1]
    assert first == pytest.approx(ho.predict(model, run)["X"].iloc[-1], rel=1e-7)
    reader.tab.get_by_label("strain").select_option(label="<b>")
    reader.set(T=2, F_to_S=1.2)
    assert reader.agrees_with(model)["X"].iloc[-1] > 1.2 * first
    assert "quality at the end" in reader.text("#responses")


@slow
@pytest.mark.filterwarnings(
    "ignore:'F' would be negative", "ignore:the (delay of 'F' passes|longer run has no)"
)
def test_factors_and_the_sign_mean_what_they_do_in_a_study(opened):
    factors = {
        "early": {"of": "F", "shift": (-0.03, 0.02), "from": 1, "until": 4},
        "late": {"of": "F", "value": (0, 0.08), "from": 6.5},
        "delay": {"of": "F", "delay": (-2, 3), "until": 5},
        "bolus": {"of": "F_bolus", "scale": (0, 2), "from": 5},
        "X_initial": {"scale": (0.6, 1.5)},
        "duration": (7, 9),
    }
    study = Study(factors=factors, at_end=["X*V >= 5"])
    run = RUN.assign(F_slope=[0, 0.004, 0, 0, 0])
    space = Space.of(fitted(), study, run, 0, 1, None)
    reader = opened(fitted(), run=run, study=study)
    points = np.vstack([space.filling(4), space.set_point + 0.2 * (space.filling(2) - 0.5)]).round(2)
    distance = Domain(space.variants).distance(space.variants.batch(space.levels(points)))
    assert 0 < (distance.excess > 0).mean() < 1
    for point, excess in zip(points, distance.excess):
        reader.set(**space.table(point[None]).iloc[0])
        end = fitted().predict(space.recipe(point), intervals=False).iloc[-1]
        assert_allclose(reader.curves().iloc[-1], [*end[["X", "S", "V"]], end["X"] * end["V"]], rtol=5e-5)
        assert reader.text("#sign").startswith("Extrapolates") == (excess > 0)


def test_by_keyboard_on_a_phone_and_with_text_that_looks_like_html(opened):
    text = '</script><img src=x onerror="throw 1"><!--{{script}}'
    model = replace(MONOD, name=text)
    study = Study(factors={text: {"of": "F", "scale": (0, 2)}}, at_end=["V >= 1.15"], subject_to=["S < 30"])
    reader = opened(model, width=360, run=RUN.assign(run=text), study=study)
    tab = reader.tab
    assert text in reader.text("h1") and text in reader.text("header > p") and not tab.locator("img").count()
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
    assert reader.text("#verdict").startswith("Not validated.") and "✕ Not met" not in reader.text(
        ".response:last-child"
    )
    assert "✕ Not met" in reader.text("#responses")
    for key in ["Tab", "Tab", "Tab", "End"]:
        tab.keyboard.press(key)
    assert tab.get_by_role("slider", name=text).input_value() == "2"
    assert reader.curves()["V"].iloc[-1] == pytest.approx(1 + 2 * (0.08 + 0.06 + 0.06) - 0.1)
    assert "✕ Not met" not in reader.text("#responses")


@slow
def test_a_factor_on_an_estimated_parameter(opened):
    fit = ho.fit(MONOD, simulated(), method="lm")
    reader = opened(fit, run=RUN, study=Study(factors={"K": {"scale": (0.5, 2)}}, responses=["X"]))
    reader.set(K=1.5)
    reader.agrees_with(fit, bands=0.01)
    assert reader.recipe()["K_initial"][0] == pytest.approx(1.5 * fit.record.system.parameters[1])


@slow
def test_a_vessel_that_is_emptied_gives_no_curve(opened):
    reader = opened(MONOD, run=RUN.assign(sample=[0, 0.9, 0, 0, 0]))
    reader.set(V=0.8)
    assert "At time 2\xa0h, a withdrawal empties the vessel" in reader.text("#sign")
    assert not reader.tab.locator("path.curve").first.is_visible()
    assert reader.tab.get_by_role("button", name="Download recipe").is_disabled()
    reader.tab.get_by_role("button", name="Reset").click()
    reader.agrees_with(MONOD)


@slow
def test_with_no_recipe_it_starts_from_a_training_run_and_gives_the_verdict(opened):
    fit = ho.validate(MONOD, simulated(), folds=2, method="lm").refit()
    reader = opened(fit)
    name = reader.text("header > p").split("'")[1]
    end = fit.predict(simulated()[name], intervals=False)["X"].iloc[-1]
    assert reader.agrees_with(fit, bands=0.01)["X"].iloc[-1] == pytest.approx(end, rel=1e-2)
    assert reader.text("#verdict").startswith("Validated.") and reader.text("#sign").startswith("Within")


@slow
def test_a_start_value_of_the_recipe_and_a_group_not_yet_run_extrapolate(opened):
    runs = simulated().to_frame()
    runs["clone"] = np.where(runs["run"] == "r1", "A", "B")
    fit = ho.fit(replace(MONOD, inputs={"clone": {"group": True}}), runs, method="lm")
    reader = opened(fit)
    assert reader.text("#sign").startswith("Within")
    reader.tab.get_by_label("clone").select_option(label="(not yet run)")
    assert "No training run had this clone" in reader.text("#sign")
    reader.agrees_with(fit, bands=0.01)
    recipe = design(1).assign(clone="A", X_initial=5)
    assert "X starts at 5" in opened(fit, run=recipe).text("#sign")


@pytest.mark.filterwarnings("ignore:fewer than 5 runs")
def test_the_sketch_is_not_taken_for_a_namesake_of_a_training_run(tmp_path):
    fit = ho.load(Path(__file__).parents[1] / "release/v2/fits/per_run.json")
    (path,) = ho.export(fit, tmp_path / "page.html")
    assert "starts from a sketch of &#x27;r" in path.read_text()


def test_what_a_page_cannot_hold_is_refused(cli):
    with pytest.raises(ho.InputError, match="no training run .* Give a recipe"):
        ho.export(MONOD, "page.html")
    with pytest.raises(ho.InputError, match=r"cannot hold a model that reads measured\(\)"):
        ho.export(ho.Model.from_toml(f'{BALANCES}[define]\nmu = "0.01*measured(S)"'), "page.html", run=RUN)
    MONOD.save("model.toml")
    RUN.to_csv("run.csv", index=False)
    with open("study.toml", "w") as file:
        file.write('recipe = "run.csv"\nat_end = ["X >= 2"]\n[factors]\nF = { scale = [0.5, 1.5] }\n')
    assert cli("export", "model.toml", "--out", "page.html", "--study", "study.toml")[0] == 0
    status, _, messages = cli("export", "model.toml", "--out", "model.py", "--study", "study.toml")
    assert status and "cannot hold a chosen study" in messages
