"""The commands that train and use a fit."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import hybridopt as ho

from ..base import files
from ..base.errors import InputError, listed, quietly
from . import options as shared
from . import output
from .folder import OF_THE_MODEL, ResultFolder
from .options import DataPaths, Folder, Jobs, ModelPath, Reader, Scheduler, Seed, TableFile

if TYPE_CHECKING:
    import pandas as pd

    from ..results.predictor import Predictor

Method = Annotated[
    str,
    Option(
        help="shooting, collocation, lm, adam, direct, modified-direct or staged. Chain them and set options "
        "like this: 'direct,adam(iterations=500, dropout=0.2)'."
    ),
]
Decay = Annotated[
    str, Option(help="The weight decay (L2): auto, a number, or per group, like weights=8,output_weights=8.")
]
Auto = Annotated[
    bool, Option("--auto", help="Select the kinetics' structure by cross-validation, and fit it.")
]
Members = Annotated[int | None, Option("--ensemble", metavar="N", help="Train an ensemble of N members.")]
Bootstrap = Annotated[
    bool | None, Option(help="Train each member on a bootstrap sample. By default, from six runs on.")
]
HoldOutBy = Annotated[
    str | None,
    Option(
        metavar="COLUMN",
        help="Cross-validate with the runs that share a value in this column held out together.",
    ),
]


@shared.reads_data
def fit(
    read: Reader,
    model: ModelPath,
    data: DataPaths,
    out: Folder,
    test: Annotated[list[str] | None, Option(metavar="RUN,RUN", help="Runs to hold out and predict.")] = None,
    test_after: Annotated[
        float | None, Option(metavar="TIME", help="Hold out the rows after this time.")
    ] = None,
    auto: Auto = False,
    hold_out_by: HoldOutBy = None,
    method: Method = "shooting",
    decay: Decay = "auto",
    seed: Seed = 0,
    members: Members = None,
    bootstrap: Bootstrap = None,
    starts: Annotated[int, Option(help="Start this many times, and keep the best.")] = 1,
    validation: Annotated[
        list[str] | None,
        Option(metavar="RUN,RUN", help="Stop early on these runs, or on 'noise' added to the others."),
    ] = None,
    correct_starts: Annotated[
        str | None, Option(metavar="X,S,P", help="Correct faulty start values of these variables.")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop then, with the best so far.")
    ] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Fit a model to runs, and write fit.json, predictions.csv and report.html. With --auto, model.toml too."""
    from ..model.experiment import bind
    from ..results.predictor import model_for, model_of

    output.check_folder(out)
    if auto:
        _chosen_by_auto(method, decay, members, bootstrap, starts=starts != 1, validation=bool(validation))
        output.check_file(out / "model.toml", [model])
    elif hold_out_by is not None:
        raise InputError("--hold-out-by is for the folds of --auto. Add that, or name the runs with --test.")
    source = ho.load(model)
    runs = read(data, model=source)
    held = shared.run_names(test, runs)
    stopping = shared.run_names(validation, runs)
    if correct_starts:
        runs = ho.correct_starts(runs, runs.split(held, at=test_after)[0], shared.names(correct_starts))
    train, tested = runs.split(held, at=test_after)
    if tested:  # bad input must stop the command before anything is written
        bind(model_for(source, train or runs), tested)
    settings: dict[str, Any] = {"validation": "noise" if stopping else None, "time_limit": time_limit}
    if stopping and (stopping != ["noise"] or "noise" in runs.names):
        if set(stopping) & set(held):
            raise InputError("a run is in both --test and --validation, so it would be no test. Choose one.")
        train, settings["validation"] = train.split(stopping)
    settings |= {"method": method, "decay": shared.decay_of(decay), "seed": seed}
    workers: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler}
    result: Predictor
    if auto:
        search: dict[str, Any] = {"seed": seed, "time_limit": time_limit, "hold_out_by": hold_out_by}
        result = ho.autofit(model_of(source), train, **search, **workers)
    elif members is None:
        _needs_ensemble(bootstrap)
        origin = source if isinstance(source, ho.Fit) else model_of(source)
        result = ho.fit(origin, train, starts=starts, **settings, **workers)
    elif starts != 1:
        raise InputError("--starts keeps the best fit and --ensemble keeps them all. Give one of them.")
    else:
        settings |= {"members": members, "bootstrap": bootstrap}
        result = ho.ensemble(model_of(source), train, **settings, **workers)
    write_fit(result, train, tested, runs, out, [model, *data])


def write_fit(
    result: "Predictor",
    train: "ho.Runs",
    test: "ho.Runs",
    runs: "ho.Runs",
    out: Path,
    inputs: Iterable[Path] = (),
) -> "Predictor":
    """Returns the fit with its test's evidence. It is saved first, so it outlasts whatever stops the rest."""
    import pandas as pd

    from ..assessment.verdict import NONE_HELD_OUT
    from ..report.pages import report_page

    model_text = result.contents.model_text
    with ResultFolder(out, later=["predictions.csv"], inputs=inputs) as folder:
        folder.write({"fit.json": _saved(result), **({"model.toml": model_text} if model_text else {})})
        if test:
            result = _tested(result, train, test)
            folder.write({"fit.json": _saved(result)})
        tables, failures = _predictions(result, runs)
        folder.write({"predictions.csv": files.csv_text(pd.concat(tables)) if tables else "run,time\n"})
        shown = _summary(result)
        with _reporting(folder, failures):
            is_scored = bool(test and not failures and len(result.compare(test)))
            if is_scored:
                shown += ["Test runs:", result.score(test, by="variable", intervals=True)]
            elif not test and result.contents.candidates.empty and result.contents.comparison.empty:
                shown.append(f"{NONE_HELD_OUT} Validate it, or use --test.")
            page = report_page(result, train, test or None, [*output.notes, *failures])
            shown += page.sentences if is_scored else []
            folder.write({}, page.html())
    output.show(*shown)
    _finish(failures, result.converged)
    return result


def _saved(result: "Predictor") -> str:
    from ..results.saved import saved_text

    return saved_text(result.KIND, result.record)


@contextlib.contextmanager
def _reporting(folder: ResultFolder, failures: list[str]) -> Iterator[None]:
    """A report that cannot be made or written gives way to a page that says why."""
    from ..report.pages import failure_html

    try:
        yield
    except ho.HybridoptError as error:
        failures.append(f"No report: {error}")
        with contextlib.suppress(InputError):  # on a full disk, the page that says "unfinished" stays
            folder.write({}, failure_html("No report", [*output.notes, *failures]))


def _finish(failures: list[str], converged: bool) -> None:
    for failure in failures:
        output.say(failure)
    if failures or not converged:
        raise Exit(output.UNTRUSTED)


def _summary(result: "Predictor") -> list[object]:
    from ..report.explained import explained_table, how_to_read
    from ..report.headings import readable

    contents = result.contents
    shown: list[object] = [result]
    if len(contents.candidates):
        shown.append(_candidate_lines(contents.candidates))
    if len(contents.explained):
        shown.append("\nWhat the balances explain:")
        if contents.discrepancy not in result.message:
            shown.append(contents.discrepancy)
        shown += [readable(explained_table(contents), result.model), how_to_read(contents), ""]
    if len(contents.changes):
        shown.append(contents.changes.reset_index())
    if len(contents.parameters):
        shown.append(contents.parameters.reset_index())
    if len(groups := result.groups):
        shown += ["\nHow the groups differ, with 95 % intervals:", groups]
    return shown


def _tested(result: "Predictor", train: "ho.Runs", test: "ho.Runs") -> "Predictor":
    """With its errors on the test runs as evidence. The later rows of a training run, or a copy of one, are none."""
    from ..assessment.assessing import verdict_on
    from ..results.evidence import evidence_from
    from ..results.predictor import experiments_of, was_trained_on, with_evidence

    with quietly(), contextlib.suppress(ho.HybridoptError):  # the report says what fails
        others = [run for run in test if run.name not in train.names and not was_trained_on(result, run)]
        if others:
            training = experiments_of(result.model, train)
            verdict = verdict_on(result.record, ho.Runs(others), training, unseen=True, with_regression=False)
            return with_evidence(result, evidence_from(verdict.compared, "test", len(verdict.failed)))
    return result


def _predictions(result: "Predictor", runs: "ho.Runs") -> tuple[list["pd.DataFrame"], list[str]]:
    """The tables of the runs that can be predicted, and why the others cannot."""
    with contextlib.suppress(ho.HybridoptError):
        return [result.predict(runs)], []
    tables = []
    failures = []
    for run in runs:
        try:
            tables.append(result.predict(run))
        except ho.HybridoptError as error:
            failures.append(f"No prediction: {error}")
    return tables, failures


def _candidate_lines(candidates: "pd.DataFrame") -> str:
    """The sentences come last, so that the figures stay in line."""
    lines = [f"{'error':>5}  {'outcome':<13}  structure"]
    for row in candidates.itertuples():
        lines.append(f"{row.error:5.2f}  {row.outcome:<13}  {row.structure}".replace("  nan", "    -", 1))
    return "\n".join(lines)


def _chosen_by_auto(
    method: str, decay: str, members: int | None, bootstrap: bool | None, **given: bool
) -> None:
    given |= {"method": method != "shooting", "decay": decay != "auto"}
    given |= {"ensemble": members is not None, "bootstrap": bootstrap is not None}
    if clashing := listed(f"--{name}" for name, is_given in given.items() if is_given):
        raise InputError(
            f"--auto chooses how to train, so it takes no {clashing}. Leave out one or the other."
        )


def _needs_ensemble(bootstrap: bool | None) -> None:
    if bootstrap:
        raise InputError("--bootstrap is for the members of an ensemble. Add --ensemble N.")


@shared.reads_data
def predict(
    read: Reader,
    model: ModelPath,
    data: DataPaths,
    out: TableFile = None,
    update: Annotated[
        bool, Option("--update", help="Use each run's measurements so far, and forecast the rest from there.")
    ] = False,
    until: Annotated[
        float | None, Option(metavar="TIME", help="Go on to this time, with the last feeds and inputs held.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Also plot the runs, as PNG.")] = None,
    level: Annotated[
        float, Option(help="The probability that a prediction interval holds the value.")
    ] = 0.95,
) -> None:
    """Print the prediction for each run and time in the data, as CSV."""
    for path in filter(None, (out, plot)):
        output.check_file(path, [model, *data])
    source = ho.load(model)
    runs = read(data, model=source)
    if until is not None:
        runs = shared.extended(runs, until, source)
    table = ho.predict(source, runs, update=update, level=level)
    plots = {}
    if plot:
        from ..report.figure import png
        from ..report.plots import chart_of

        plots[plot] = png(chart_of(source, runs, "update" if update else "runs"))
    output.table(table, out, plots)


@shared.reads_data
def validate(
    read: Reader,
    model: ModelPath,
    data: DataPaths,
    out: Folder,
    folds: Annotated[
        int | None, Option(help="The number of folds. By default, each run is left out in turn.")
    ] = None,
    auto: Auto = False,
    hold_out_by: HoldOutBy = None,
    method: Method = "shooting",
    decay: Decay = "auto",
    seed: Seed = 0,
    members: Members = None,
    bootstrap: Bootstrap = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="For each fold's training.")] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Predict each run from the others, and write scores.csv, predictions.csv, report.html and fit.json."""
    from ..report.pages import report_html
    from ..results.predictor import model_of

    output.check_folder(out)
    _needs_ensemble(bootstrap and members is None)
    source = ho.load(model)
    runs = read(data, model=source)
    settings: dict[str, Any] = {"method": method, "decay": shared.decay_of(decay), "seed": seed}
    if time_limit is not None:
        settings["time_limit"] = time_limit
    if members is not None:
        settings |= {"members": members, "bootstrap": bootstrap}
    trained: Any = model_of(source)
    if auto:
        _chosen_by_auto(method, decay, members, bootstrap)
        search: dict[str, Any] = {"seed": seed, "time_limit": time_limit, "hold_out_by": hold_out_by}
        trained = functools.partial(ho.autofit, trained, **search)
        settings = {}
    workers: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler}
    result = ho.validate(trained, runs, folds=folds, hold_out_by=hold_out_by, **settings, **workers)
    name, keep = ("validated-fit.json", OF_THE_MODEL) if _is_other_fit(out / "fit.json") else ("fit.json", ())
    tables = {"scores.csv": result.score(), "predictions.csv": result.compare()}
    failures: list[str] = []
    with ResultFolder(out, later=[name], keep=keep, inputs=[model, *data]) as folder:
        folder.write({file: files.csv_text(table) for file, table in tables.items()})
        with _reporting(folder, failures):
            folder.write({}, report_html(result, notes=output.notes))
        _show_validation(result)
        fits = list(result.fits.values())
        try:
            fits.append(result.refit())
        except ho.HybridoptError as error:
            failures.append(f"No fit of all the runs: {error}")
        else:
            folder.write({name: _saved(fits[-1])})
            output.show(f"{out / name} is the fit of all the runs. It keeps these errors, so design on that.")
    _finish(failures, not result.failures and all(fit.converged for fit in fits))


def _show_validation(result: "ho.Validation") -> None:
    from ..report.headings import readable, without_missing_regression

    verdict = result.verdict
    output.show(without_missing_regression(result.score("run").drop(columns="regression_rmse")))
    output.show("\nThe largest residuals:", readable(verdict.points, result.model))
    output.show("\nBy variable:", readable(verdict.variables, result.model))
    output.show("", *verdict.sentences, result.summary)
    output.show(*(f"Next: {text}" for text in verdict.advice))


def _is_other_fit(path: Path) -> bool:
    """A validation's fit takes the place of none that another command made."""
    from ..results.evidence import evidence_of

    with contextlib.suppress(InputError):
        earlier = evidence_of(getattr(ho.load(path), "record", None))
        return all(errors.origin != "validation" for errors in earlier.values())
    return path.exists()


@shared.reads_data
def distil(
    read: Reader,
    fit: Annotated[Path, Argument(metavar="FIT", help="A saved fit with a learner.")],
    data: DataPaths,
    out: Folder,
    hold_out_by: HoldOutBy = None,
) -> None:
    """Find a law for each learned rate, and write model.toml, fit.json, laws.csv and report.html."""
    output.check_folder(out)
    output.check_file(out / "fit.json", [fit])
    source: Any = ho.load(fit)
    runs = read(data, model=source)
    write_laws(ho.distil(source, runs, hold_out_by=hold_out_by), runs, out, [fit, *data])


def write_laws(found: "ho.Distilled", runs: "ho.Runs", out: Path, inputs: Iterable[Path] = ()) -> None:
    from ..report.pages import report_html

    failures: list[str] = []
    with ResultFolder(out, inputs=inputs) as folder:
        laws = files.csv_text(found.laws)
        folder.write({"fit.json": _saved(found), "model.toml": found.model_text(), "laws.csv": laws})
        with _reporting(folder, failures):
            folder.write({}, report_html(found, runs, notes=output.notes))
    output.show(found)
    if found.model.variables.estimated:
        output.show(found.parameters().reset_index())
    _finish(failures, found.converged)
