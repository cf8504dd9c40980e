"""Profiles against closed forms, and on models whose flat directions are known."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, stats
from support import BALANCES, MONOD, ensembled, simulated

import hybridopt as ho
from hybridopt.profiling.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore:the data do not determine")
TIME = np.arange(1.0, 11)
NOISE = np.random.default_rng(0).normal(size=len(TIME))
LINE = pd.DataFrame({"time": TIME, "y": 2 + 0.8 * TIME + 0.1 * NOISE})
FREE = "value = 1, estimate = true"
POSITIVE = f"{FREE}, min = 0"


def model(value, noise="sd = 0.1", **parameters):
    """The observed y is a formula of x, which is the time."""
    entries = "\n".join(f"parameters.{name} = {{ {entry} }}" for name, entry in parameters.items())
    observed = ", ".join(filter(None, [f'value = "{value}"', noise]))
    return ho.Model.from_toml(
        f'states.x = {{ initial = 0, ode = "1" }}\n{entries}\nobserve.y = {{ {observed} }}'
    )


def profiled(source, data=LINE, **options):
    return ho.profile(ho.fit(source, data, method="lm"), data, **options)


@functools.cache
def line():
    return ho.fit(model("a + b*x", a=FREE, b=FREE), LINE, method="lm")


@pytest.mark.parametrize(("sd", "level"), [(0.2, 0.95), (0.02, 0.95), (None, 0.95), (None, 0.8)])
def test_a_linear_model_has_the_closed_form(sd, level):
    columns = np.vander(TIME, 3, increasing=True)
    best, (squares,), *_ = np.linalg.lstsq(columns, LINE["y"], rcond=None)
    freedom = len(TIME) - 3
    variance = max(squares / freedom, (sd or 0) ** 2)
    sds = np.sqrt(variance * np.linalg.inv(columns.T @ columns).diagonal())
    half = (stats.norm if sd else stats.t(freedom)).ppf((1 + level) / 2) * sds
    found = profiled(model("a + b*x + c*x^2", sd and f"sd = {sd}", a=FREE, b=FREE, c=FREE), level=level)
    np.testing.assert_allclose((found.table["upper"] - best) / half, 1, rtol=1e-3)
    np.testing.assert_allclose((best - found.table["lower"]) / half, 1, rtol=1e-3)
    points = found.points.query("parameter == 'b'")
    np.testing.assert_allclose(points["rise"], ((points["held_at"] - best[1]) / sds[1]) ** 2, atol=1e-3)
    assert found.trusted and found.message == "The data determine a, b, c."


@pytest.mark.study
def test_a_curved_profile_agrees_with_scipy():
    data = pd.DataFrame({"time": TIME, "y": 3 * TIME / (8 + TIME) + 0.1 * NOISE})

    def squares(k):
        shape = TIME / (k + TIME)
        return np.sum((data["y"] - shape * (shape @ data["y"]) / (shape @ shape)) ** 2) / 0.15**2

    best = optimize.minimize_scalar(squares, bounds=(1, 50))
    limit = best.fun + stats.chi2.ppf(0.95, 1)
    ends = [optimize.brentq(lambda k: squares(k) - limit, best.x, far) for far in (0.1, 1e3)]
    found = profiled(model("v*x/(K + x)", "sd = 0.15", v=POSITIVE, K=POSITIVE), data, parameters="K")
    np.testing.assert_allclose(found.table.loc["K", ["lower", "upper"]].astype(float), ends, rtol=1e-3)


@pytest.mark.parametrize(
    ("slope", "entry", "formula"),
    [
        ("a*b", FREE, "the product a*b"),
        ("a/b^2", POSITIVE, "the ratio a/b^2"),
        ("(a + 3*b)", FREE, "the sum a + 3*b"),
        ("a*b", f"{FREE}, min = 0.1, max = 3", "the product a*b"),
    ],
)
def test_it_names_what_counts_only_together(slope, entry, formula):
    found = profiled(model(f"c + {slope}*x", a=entry, b=entry, c=FREE))
    assert list(found.table["verdict"]) == ["flat", "flat", "identifiable"]
    assert list(found.table["together_with"]) == ["b", "a", ""]
    assert found.message.count(f"only {formula} is determined") == 1


def test_a_rate_counts_only_with_the_start_of_an_unmeasured_state():
    source = ho.Model.from_toml("""
        species = { X = { initial = 0.2, estimate_initial = true, min = 0 }, S = { initial = 20 } }
        parameters = { mu = { value = 0.2, estimate = true, min = 0 }, q = { value = 1, estimate = true, min = 0 } }
        reactions = [{ rate = "X", stoichiometry = { X = "mu", S = "-q" } }]
        observe.S = { sd = 0.1 }
    """)
    found = profiled(source, pd.DataFrame({"time": TIME, "S": 21 - np.exp(0.27 * TIME) + 0.1 * NOISE}))
    assert list(found.table["verdict"]) == ["identifiable", "flat"]
    assert "only the product q*X(0) is determined" in found.message


@pytest.mark.study
def test_open_ends_and_bounds():
    data = pd.DataFrame({"time": TIME, "y": 0.8 * TIME / (1 + TIME / 300) + 0.1 * NOISE})
    found = profiled(model("v*x/(K + x)", "sd = 0.5", v=POSITIVE, K=POSITIVE), data)
    assert list(found.table["verdict"]) == ["open above"] * 2 and np.isinf(found.table["upper"]).all()
    assert "only the ratio v/K is determined" in found.message
    with pytest.warns(ho.HybridoptWarning, match="at its lower bound"):
        found = profiled(model("2.5 + 0.8*x + a", a=POSITIVE))
    assert found.table.loc["a", ["lower", "verdict"]].tolist() == [0, "reaches its bound"]


def test_it_tells_of_a_better_optimum():
    """The fit stays in the shallower of two wells, and the ridge between them is low."""
    data = pd.DataFrame({"time": TIME, "y": 0.0})
    source = model("0.5 + 0.1*((a^2 - 1)^2 + 0.6*a)", "sd = 0.6", a=FREE)
    with pytest.warns(ho.HybridoptWarning, match="better optimum than the fit's"):
        found = profiled(source, data)
    assert not found.trusted
    assert found.table.loc["a", "value"] == pytest.approx(np.roots([4, 0, -4, 0.6]).min(), rel=1e-3)


def test_a_failed_solve_is_no_end(monkeypatch):
    solve = Likelihood.minimum

    def failing(self, training, start, held=None):
        if held == 0 and start[0] > self.record.system.theta[0]:
            raise ho.SolveError("It broke.", ho.Status.FAILED)
        return solve(self, training, start, held)

    monkeypatch.setattr(Likelihood, "minimum", failing)
    with pytest.warns(ho.HybridoptWarning, match="failed for a"):
        found = ho.profile(line(), LINE)
    assert list(found.table["verdict"]) == ["unknown", "identifiable"] and "It broke." in found.message
    assert np.isnan(found.table.loc["a", "upper"]) and not found.trusted
    assert found.points.query("parameter == 'a'")["held_at"].max() == found.table.loc["a", "value"]


def test_what_the_fit_held_stays_held():
    fit = ho.fit(
        model("a + b*x", "sd = 0.2", a="value = 2, estimate = true", b=FREE), LINE, method=ho.LM(hold=["a"])
    )
    ((name, row),) = ho.profile(fit, LINE).table.iterrows()
    assert name == "b" and row["upper"] - row["value"] == pytest.approx(
        1.96 * 0.2 / np.linalg.norm(TIME), rel=1e-3
    )


@pytest.mark.study
def test_beside_a_learner():
    """The data fix the yield. A factor on the learned rate is held by the weight decay alone."""
    text = BALANCES.replace("S = -2", 'S = "-Y"').replace('"mu*X"', '"k*mu*X"')
    text += f"""
        [parameters]
        Y = {{ {POSITIVE} }}
        k = {{ {POSITIVE}, max = 3 }}
        [learn.kinetics]
        learner = {{ type = "mlp", hidden = [3] }}
        inputs = ["S"]
        outputs = ["mu"]
    """
    with pytest.warns(ho.HybridoptWarning, match="at its upper bound"):
        fit = ho.fit(ho.Model.from_toml(text), simulated())
    found = ho.profile(fit, simulated())
    assert found.table.loc["Y", "verdict"] == "identifiable" != found.table.loc["k", "verdict"]
    assert found.table.loc["Y", "lower"] < 2 < found.table.loc["Y", "upper"]
    widths = [table.loc["Y", "upper"] - table.loc["Y", "lower"] for table in (found.table, fit.parameters())]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


@pytest.mark.study
@pytest.mark.parametrize("grouped", [False, True])
def test_runs_and_groups_that_vary_widen_it(grouped):
    rng = np.random.default_rng(1)
    slopes = 1 + 0.2 * rng.normal(size=6).repeat(2) + 0.02 * rng.normal(size=12)
    data = pd.concat(
        pd.DataFrame(
            {"run": f"r{k}", "time": TIME, "y": slope * TIME + 0.05 * rng.normal(size=len(TIME))}
        ).assign(**({"clone": f"c{k // 2}"} if grouped else {}))
        for k, slope in enumerate(slopes)
    )
    text = (
        f'states.y = {{ initial = 0, ode = "b" }}\nparameters.b = {{ {FREE} }}\nobserve.y = {{ sd = 0.05 }}'
    )
    fit = ho.fit(ho.Model.from_toml(text + "\ninputs.clone = { group = true }" * grouped), data)
    found = ho.profile(fit, data, jobs=1 + grouped)
    assert found.trusted and found.notes and found.table.loc["b", "verdict"] == "identifiable"
    half = (found.table.loc["b", "upper"] - found.table.loc["b", "lower"]) / 2
    assert half == pytest.approx(1.96 * fit.parameters().loc["b", "sd"], rel=0.05)
    assert half > slopes.std() / np.sqrt(len(slopes))


@pytest.mark.study
def test_what_has_no_profile_is_refused():
    for arguments, message in [
        ((MONOD, LINE), "Fit the model first"),
        ((ensembled(), simulated()), "an ensemble"),
        ((line(), LINE.assign(y=LINE["y"] + 1)), "the data lack"),
        ((line(), LINE.assign(y_sd=0.01)), "as they were fitted"),
        ((line(), LINE, "bb"), "Did you mean 'b'"),
        ((line(), LINE, "x"), "a value for each run"),
    ]:
        with pytest.raises(ho.InputError, match=message):
            ho.profile(*arguments)


def test_the_command_writes_tables_that_are_not_read_back(cli):
    line().save("fit.json")
    LINE.to_csv("line.csv", index=False)
    status, out, _ = cli("profile", "fit.json", "line.csv", "--parameter", "b", "--out", "out")
    assert status == 0 and "The data determine b." in out
    assert "The data determine b." in Path("out/report.html").read_text()
    assert list(pd.read_csv("out/intervals.csv")["parameter"]) == ["b"]
    for name in ("intervals", "profiles"):
        with pytest.raises(ho.InputError, match="a table of profile"):
            ho.read_runs(f"out/{name}.csv")
    figure = ho.plot(ho.profile(line(), LINE))
    assert [axes.get_xlabel() for axes in figure.axes] == ["a", "b"]
    pyplot.close(figure)


def test_a_fit_that_did_not_converge_is_doubted():
    model = ho.Model.from_toml("""
        states.S = { initial = 4, ode = "-k*S" }
        parameters.k = { value = 3, estimate = true, min = 0 }
        observe.S.sd = 0.05
    """)
    runs = ho.simulate(model.with_parameters(k=0.5), pd.DataFrame({"time": range(6)}), seed=1)
    with pytest.warns(ho.HybridoptWarning):
        fit = ho.fit(model, runs, method=ho.LM(iterations=1))
        found = ho.profile(fit, runs)
    assert "The fit did not converge" in found.doubts[0]
