"""The nine measured Pichia runs, each left out in turn. Structure and decay are chosen inside each fold."""

import functools

import datasets
from common import MODELS, Study

import hybridopt as ho

TEXT = (MODELS / "pichia.toml").read_text()
CHANGES = {
    "as in the file": {},
    "specific, positive production": {
        'rate = "r_P"': 'rate = "r_P*X"',
        'unit = "mg/L/h"': 'min = 0, unit = "mg/g/h"',
    },
    "toward growth on the feed": {
        'rate = "mu*X"': 'rate = "Y*Metin/V + mu*X"',
        "[feeds]": "[parameters]\nY = { value = 1000, estimate = true, min = 0 }\n[feeds]",
    },
}
CANDIDATES = {
    name: ho.Model.from_toml(functools.reduce(lambda text, pair: text.replace(*pair), changes.items(), TEXT))
    for name, changes in CHANGES.items()
}


def selected(runs: ho.Runs, decays: list, folds: int | None, members: int) -> ho.Ensemble:
    best = ho.select(CANDIDATES, runs, decays=decays, folds=folds, method="lm").iloc[0]
    return ho.ensemble(CANDIDATES[best["candidate"]], runs, decay=best["decay"], members=members)


def main() -> None:
    study = Study(__doc__)
    runs, members, plain = datasets.pichia(), study.size(20, 2), CANDIDATES["as in the file"]
    inner = functools.partial(
        selected,
        decays=study.size(["auto", 8, 32, 128, 512], [32]),
        folds=study.size(None, 2),
        members=members,
    )
    options = {"folds": study.size(None, 2), "jobs": study.jobs}
    validations = {
        "default fit": ho.validate(plain, runs, **options),
        "default ensemble": ho.validate(plain, runs, members=members, **options),
        "selected inside the fold": ho.validate(inner, runs, **options),
    }
    rows = [
        {
            "training": name,
            "mean WSSE": v.wsse,
            "median": v.score("run")["wsse"].median(),
            "coverage": v.score(())["coverage"][0],
        }
        | {"baseline": v.score("run")["baseline_wsse"].mean()}
        for name, v in validations.items()
    ]
    study.table("summary", rows)
    nested = validations["selected inside the fold"]
    chosen = [
        (next(name for name, model in CANDIDATES.items() if model == fit.model), fit.members[0].decay)
        for fit in nested.fits.values()
    ]
    study.table(
        "folds", nested.score("run")[["run", "wsse", "baseline_wsse", "coverage"]].assign(chosen=chosen)
    )
    ho.write_report(nested, study.out / "report.html")
