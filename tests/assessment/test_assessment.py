import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import BALANCES, HYBRID, MONOD, ROOT, design, ensembled, simulated

import hybridopt as ho

CONSTANT = ho.Model.from_toml(
    BALANCES.replace("monod", "constant") + "[parameters]\nmu = { value = 0.1, estimate = true }"
)


def weights(ensemble):
    return np.array([member.learned["kinetics"].weights for member in ensemble.members])


def test_an_ensemble_predicts_its_members_mean_and_covers_new_runs():
    ensemble, new = ensembled(), simulated(6, seed=3)
    mean = np.mean([member.predict(new)["X"] for member in ensemble.members], axis=0)
    np.testing.assert_allclose(ensemble.predict(new)["X"], mean)
    assert 0.88 <= ensemble.score(new, by=(), intervals=True)["coverage"][0] < 1


def test_a_bootstrap_draws_other_runs_for_each_member():
    ensemble = ho.ensemble(MONOD, simulated(), members=4, bootstrap=True, method="lm")
    assert len({tuple(member.training_runs) for member in ensemble.members}) > 1
    table = ensemble.parameters()
    assert (abs(table.value - [0.4, 5]) < 3 * table.sd).all() and (table.sd < 0.05 * table.value).all()


def with_a_member_shifted(bias):
    record = ensembled().record
    system = record.members[0].system
    other = replace(record.members[0], system=system.with_theta(system.theta + bias * np.eye(10)[-1]))
    return ho.Ensemble(replace(record, members=[*record.members, other]))


def test_a_member_that_fails_is_left_out_and_named():
    with pytest.warns(ho.HybridoptWarning, match="member 4 fails on run 'r1'"):
        found = with_a_member_shifted(1e4).predict(design(1))
    pd.testing.assert_frame_equal(found, ensembled().predict(design(1)))


@pytest.mark.filterwarnings("ignore:.*(outside its bounds|leaves the)")
def test_a_member_that_disagrees_counts_and_widens_the_interval():
    ensemble = with_a_member_shifted(1.0)
    each = [member.predict(design(1), intervals=False)["X"].iloc[-1] for member in ensemble.members]
    last = ensemble.predict(design(1)).iloc[-1]
    assert each[3] > 3 * each[0] and last["X"] == pytest.approx(np.mean(each))
    assert last["X_true_lower"] < min(each) and max(each) < last["X_true_upper"]
    problem = ho.Problem(maximize="X", horizon=8, intervals=1, controls={"F": (0, 0.01)}, risk=0)
    plan = ho.optimize(with_a_member_shifted(-0.3), problem, starts=1)
    assert plan.trajectory["X"].iloc[-1] == pytest.approx(plan.objective, rel=1e-4)


@pytest.mark.study
def test_processes_give_the_serial_result():
    assert np.array_equal(weights(ho.ensemble(HYBRID, simulated(), members=3, jobs=2)), weights(ensembled()))


@pytest.mark.study
def test_a_dask_cluster_gives_the_serial_result():
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        found = ho.ensemble(HYBRID, simulated(), members=3, scheduler=cluster.scheduler_address)
    assert np.array_equal(weights(found), weights(ensembled()))


@pytest.mark.study
def test_the_spawn_start_method_gives_the_serial_result(tmp_path):
    (tmp_path / "script.py").write_text("""
import multiprocessing, hybridopt as ho, support
from joblib.externals.loky.backend import context
if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    context.set_start_method("spawn")
    ho.ensemble(support.HYBRID, support.simulated(), members=3, jobs=2).save("ensemble.json")
""")
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=env, check=True)
    assert np.array_equal(weights(ho.load(tmp_path / "ensemble.json")), weights(ensembled()))


def test_validation_is_a_fit_without_the_run_beside_the_mean_of_the_others():
    runs = simulated()
    validation, (others, left) = ho.validate(MONOD, runs), runs.split("r2")
    later = ho.fit(MONOD, others).compare(left).query("time > 0")
    wsse = later.eval("((predicted - measured) / sd) ** 2").mean()
    assert validation.score("run").set_index("run")["wsse"]["r2"] == pytest.approx(wsse)
    baseline = validation.compare().query("run == 'r2' and variable == 'X'")["baseline"]
    np.testing.assert_allclose(baseline, others.to_frame().groupby("time")["X"].mean()[1:])


def test_a_failed_fold_is_reported_and_spoils_no_other():
    def train(runs):
        if "r1" not in runs.names:
            raise ho.SolveError("no luck")
        return ho.fit(MONOD, runs)

    with pytest.warns(ho.HybridoptWarning, match="r1, r2 could not be predicted: no luck"):
        validation = ho.validate(train, simulated(), folds=2)
    assert list(validation.fits) == ["r3", "r4"] and np.isnan(validation.wsse)


@pytest.mark.parametrize("by", ["validation", "aicc", "bic", "rsse"])
def test_selection_ranks_the_true_structure_first(by):
    table = ho.select([CONSTANT, MONOD], simulated(), by=by, folds=2, method="lm")
    assert list(table["candidate"]) == ["monod", "constant"] and table["fit"][0].model == MONOD


def test_the_automatic_decay_beats_none_and_too_much():
    model, truth = HYBRID.with_learner(ho.MLP([12])), simulated(7, noise=0.0)
    table = ho.select(
        model, simulated(3, noise=3.0), decays=[0, "auto", 1e5], by="wsse", test=truth, method="lm"
    )
    assert table["decay"][0] == "auto"


def test_a_first_row_is_not_scored_and_a_run_with_nothing_else_does_no_harm():
    table = simulated().to_frame().drop(columns=["X_initial", "S_initial"])
    validation = ho.validate(MONOD, pd.concat([table, table[:1].assign(run="short")]), folds=3, method="lm")
    assert validation.compare()["time"].min() > 0 and "On 4 left-out runs" in validation.message
    assert validation.wsse == pytest.approx(validation.score("run")["wsse"].mean())


def test_the_baselines_score_does_not_depend_on_the_model():
    models = [
        ho.Model.from_toml(m.to_toml().replace("sd = 0.05", "relative_sd = 0.1")) for m in (MONOD, CONSTANT)
    ]
    scores = [
        ho.validate(model, simulated(), folds=2, method="lm").score()["baseline_wsse"] for model in models
    ]
    np.testing.assert_allclose(*scores)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_warning_in_a_fold_reaches_the_user(jobs):
    table = simulated().to_frame()
    table.loc[(table["run"] == "r2") & (table["time"] == 7), "F"] = -0.001
    with pytest.warns(ho.HybridoptWarning, match="run 'r2': 'F' is negative after time 7"):
        validation = ho.validate(MONOD, table, folds=3, method="lm", jobs=jobs)
    assert validation.wsse < 3


def test_a_mistyped_option_is_a_type_error():
    with pytest.raises(TypeError, match="methd"):
        ho.validate(MONOD, simulated(), methd="lm")


@pytest.mark.filterwarnings("ignore:the data do not determine K")
def test_an_infinite_criterion_is_named():
    with pytest.warns(ho.HybridoptWarning, match="aicc is infinite for big"):
        ho.select(
            {"big": HYBRID.with_learner(ho.MLP([8])), "law": MONOD}, simulated(1), by="aicc", method="lm"
        )
