import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import HYBRID, MONOD, ensembled, fitted, simulated

import hybridopt as ho

NAME = '_<script>alert("$\\frac$")</script>'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "kind", ["runs", "data", "parity", "rates", "kinetics", "estimated-rates", "history"]
)
def test_each_plot_has_data_and_named_axes(kind):
    figure = ho.plot(fitted(), simulated(1), kind=kind)
    assert figure.axes and all(ax.has_data() and ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)


def test_a_plot_goes_into_given_axes_and_shows_the_prediction():
    figure, axes = plt.subplots(1, 2)
    assert ho.plot(ensembled(), simulated(1), ax=axes) is figure and axes[0].get_ylabel() == "X (g/L)"
    line = max(axes[0].lines, key=lambda line: len(line.get_xdata()))
    np.testing.assert_allclose(line.get_ydata(), ensembled().predict(simulated(1), times=60)["X"])
    with pytest.raises(ho.InputError, match="needs 2 axes"):
        ho.plot(fitted(), simulated(1), ax=axes[0])


def test_a_score_plot_sets_an_abnormal_run_apart():
    fit = ho.fit(HYBRID.with_learner(ho.NPLS(1)), simulated())
    table = simulated().to_frame().assign(S_initial=lambda t: t.S_initial.where(t.run != "r4", 60))
    with pytest.warns(ho.HybridoptWarning, match="run 'r4': 'S' starts at 60"):
        figure = ho.plot(fit, table, kind="scores")
    *normal, abnormal = (abs(line.get_xdata()).mean() for line in figure.axes[0].lines)
    assert abnormal > 3 * max(normal)


def test_a_report_is_self_contained_and_keeps_names_as_text(tmp_path):
    table = simulated().to_frame().replace("r4", NAME)
    ho.write_report(ho.fit(MONOD, table.query("run != @NAME")), tmp_path / "r.html", table)
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert all(
        text in page
        for text in ("The unseen runs", "Training runs", "Parity", "mu_max", "dX/dt = mu*X - F*X/V")
    )
    labels = [text.get_text() for text in ho.plot(HYBRID, table).legends[0].get_texts()]
    assert labels[-1].strip().replace("\\$", "$") == NAME
