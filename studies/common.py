"""What every study shares: its command line, its output folder and running jobs side by side."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import datasets
import matplotlib
import pandas as pd
from joblib import Parallel, delayed

import hybridopt as ho

matplotlib.use("Agg")
MODELS = Path(__file__).parents[1] / "models"


def model(name: str) -> ho.Model:
    return ho.Model.load(MODELS / f"{name}.toml")


class Study:
    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--out", type=Path, default=Path("results") / Path(sys.argv[0]).stem)
        parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
        parser.add_argument("--jobs", type=int, default=2)
        options = parser.parse_args()
        self.out, self.quick, self.jobs = options.out, options.quick, options.jobs
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore", ho.HybridoptWarning)  # the tables say what converged

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def each(self, label: str, job: Callable[..., Any], cases: Iterable[Any]) -> list[Any]:
        """job(*case) for each case."""
        cases, results = [case if isinstance(case, tuple) else (case,) for case in cases], []
        for result in Parallel(self.jobs, return_as="generator")(
            delayed(_quiet)(job, case) for case in cases
        ):
            results.append(result)
            print(f"\r{label}: {len(results)} of {len(cases)}", end="", file=sys.stderr, flush=True)
        print(file=sys.stderr)
        return results

    def table(self, name: str, rows: Any) -> pd.DataFrame:
        table = pd.DataFrame(rows)
        table.to_csv(self.out / f"{name}.csv", index=False)
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
        return table

    def figure(self, name: str, figure: Any) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=90)


def _quiet(job: Callable[..., Any], case: tuple[Any, ...]) -> Any:
    os.environ["HYBRIDOPT_PROGRESS"] = "0"
    warnings.simplefilter("ignore", ho.HybridoptWarning)
    return job(*case)


@contextlib.contextmanager
def if_present() -> Iterator[None]:
    """For the part of a study that needs a public data set."""
    try:
        yield
    except datasets.Missing as missing:
        print(f"Skipped a part. {missing}", file=sys.stderr)


def panels(rows: int, columns: int, width: float = 3.2) -> tuple[Any, Any]:
    from matplotlib import pyplot

    return pyplot.subplots(
        rows, columns, figsize=(width * columns + 0.3, 2.5 * rows + 0.6), layout="constrained"
    )


def legend(figure: Any, ax: Any) -> None:
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=9
    )


def overlay(fits: dict[str, Any], runs: ho.Runs, units: dict[str, str], time: str = "h") -> Any:
    """Several fits' predictions against the measurements: a row of panels for each run."""
    figure, axes = panels(len(runs), len(units))
    for run, row in zip(runs, axes.reshape(len(runs), -1)):
        measured = next(iter(fits.values())).compare(run)
        predictions = {
            label: fit.predict(run, times=80, intervals=False, refined=True) for label, fit in fits.items()
        }
        for ax, (name, unit) in zip(row, units.items()):
            ax.plot(
                "time", "measured", "ko", ms=3, data=measured[measured.variable == name], label="measured"
            )
            for label, table in predictions.items():
                ax.plot(table["time"], table[name], label=label)
            ax.set(xlabel=f"time ({time})", ylabel=f"{name} ({unit})")
        row[0].set_title(run.name, loc="left", fontsize=10)
    legend(figure, axes.flat[0])
    return figure
