"""`distil`: closed-form laws in place of a fit's learned rates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ...base.errors import SolveError, listed, quietly, warn
from ...base.progress import Progress
from ...base.records import Array, require
from ...data.read import Data, as_runs
from ...data.runs import Runs
from ...fitting.correcting import corrected_as_asked
from ...fitting.fit import fit as fit_model
from ...fitting.procedure import Procedure
from ...methods.lm import LM
from ...model.experiment import bind
from ...model.parts import Integrated
from ...results.autofit import AutoFit
from ...results.distilled import LEARNED, NOTABLY, Distilled
from ...results.ensemble import Ensemble
from ...results.fit import Fit, FitRecord
from ..screening import split
from .judging import Attempt, Choice, Judge, Scale, root_mean_square
from .laws import Law
from .samples import Samples
from .screening import Screen

_SHORTLIST = 8  # laws for each rate that are fitted through the balances
_NEIGHBOURS = 6  # of the best of those, likewise
_FINALISTS = 4  # that are then judged on left-out runs
_CHANCE = 4.0  # in deviance: a smaller difference is no evidence
_STANDARD_ERRORS = 2.0  # of the difference between two laws, from its spread over the runs
_NEAR = 0.25  # of the first law's deviance: a law that loses more in a single run is still no rival
_FAR_WORSE = 2.0  # times the hybrid's error on the training runs

Entry = TypeVar("Entry", bound=Integrated)


def distil(fit: Fit | Ensemble, data: Data, *, hold_out_by: str | None = None) -> Distilled:
    """Find a closed-form law for each learned rate, among products and sums of the field's own.

    fit:         a fit with a learner. Of an ensemble or an autofit, the best member is taken.
    data:        its training runs, at least two; their order does not matter
    hold_out_by: a column; runs with the same value in it, such as a condition's replicates, are left out together

    The laws are screened on the learned rates where the runs have been. The best are fitted through the balances,
    and ranked on left-out runs. A rate that no law fits stays learned. A Gaussian-process correction takes no part
    in that. It is fitted anew where the model has a `discrepancy`, and else left out, with a warning either way.

    Returns a `Distilled`, which is the `Fit` of the new model. Raises an `InputError` for bad input, and a
    `SolveError` if the runs cannot be predicted.

    Example:
        found = ho.distil(fit, "runs.csv")
        found.model.save("mechanistic.toml")
    """
    record = _source(fit)
    runs = as_runs(data, record.model)
    scored = [run.name for run in bind(record.model, runs) if (run.measurements.time > run.start_time).any()]
    experiments, tests = split(record.model, runs[scored], hold_out_by)
    if not record.status.succeeded:
        warn(f"these laws come from a fit that did not converge. {record.message}")
    with quietly():
        samples = Samples.of(record, experiments)
    search = _Search(samples, Judge(record, experiments, tests))
    best, laws = search.run()
    has_laws = any(best.choice.values())
    final = _at_fitted_values(_finished(best, runs) if has_laws else corrected_as_asked(record, experiments))
    _warn_of_corrections(fit, final)
    _warn_of_losses(best, search.hybrid)
    errors = [root_mean_square(own.left_out) for own in (best, search.hybrid)]
    return Distilled(final, laws, errors[0], errors[1], samples.curves(final, runs.names))


def _source(fit: Fit | Ensemble) -> FitRecord:
    has_balances = isinstance(fit, Fit | Ensemble)
    require(has_balances, "distil needs a fit whose balances have a learner. Fit the model first.")
    if isinstance(fit, Fit):
        record = fit.balances.record
    else:
        members = [member for member in fit.record.members if member.model.learn] or fit.record.members
        fullest = max(members, key=lambda own: (len(own.runs), -own.wsse))
        record = members[0] if isinstance(fit, AutoFit) else fullest
    model = record.model
    require(model.learn, f"the model '{model.name}' has no learned rate, so there is nothing to distil.")
    require(
        not model.variables.effects,
        f"distil finds one law for all runs, and here effects change {listed(model.variables.effects_on)}. "
        "Fit the runs of one group without them, and distil that.",
    )
    return record


def _finished(best: Attempt, runs: Runs) -> FitRecord:
    """A full fit. A learner goes on from the weights with which it was judged."""

    def continued() -> Fit:
        warm = best.fit._replace(system=replace(best.fit.system, model=best.model))
        experiments = bind(best.model, runs)
        return Fit(Procedure(model=best.model, experiments=experiments, methods=[LM()], seed=0, warm=warm)())

    source = continued() if best.model.learn else best.model
    try:
        result = fit_model(source, runs)
    except SolveError:  # IPOPT can stray to where a law runs away, while 'lm' only takes steps that gain
        result = fit_model(continued(), runs, method="lm")
    assert isinstance(result, Fit)
    return result.record


def _at_fitted_values(record: FitRecord) -> FitRecord:
    """An estimate's stated value is only a guess, so the fit predicts as before. Per run, it is the mean."""
    model = record.model
    variables = model.variables
    fitted = {  # a solver may end a rounding error past a bound
        name: float(np.clip(value, *entry.bounds))
        for (name, entry), value in zip(variables.estimated.items(), record.system.parameters)
    }
    for (name, entry), mean in zip(variables.integrated.items(), record.start_rule.typical()):
        if entry.estimate_initial:
            fitted[name] = float(np.clip(mean, *entry.bounds))

    def started(name: str, entry: Entry) -> Entry:
        return replace(entry, initial=fitted.get(name, entry.initial))

    model = replace(
        model.with_parameters(**{name: fitted[name] for name in model.parameters if name in fitted}),
        species={name: started(name, entry) for name, entry in model.species.items()},
        states={name: started(name, entry) for name, entry in model.states.items()},
        volume=model.volume and started(model.volume.name, model.volume),
    )
    return replace(record, system=replace(record.system, model=model))


def _warn_of_corrections(source: Fit | Ensemble, final: FitRecord) -> None:
    before = source.record.correction.terms if source.record.correction else {}
    if lost := listed(name for name in before if name not in final.model.discrepancy):
        warn(
            f"the laws come from the balances alone, and the result lacks the Gaussian-process correction of {lost}. "
            "For a new one, name those under `discrepancy` in its model, and fit that."
        )
    if final.correction:
        warn(
            "the laws and their errors are those of the balances alone. The result also has a Gaussian-process "
            f"correction of {listed(final.correction.terms)}, fitted anew. Its `balances` are without that."
        )


def _warn_of_losses(best: Attempt, hybrid: Attempt) -> None:
    """Of what the hybrid had and the laws have not."""
    own, other = root_mean_square(best.errors), root_mean_square(hybrid.errors)
    if own > _FAR_WORSE * max(other, 1):
        warn(
            f"the laws miss the training runs by {own:.3g} sds, and the hybrid by {other:.3g}. They were kept since "
            "the hybrid predicts left-out runs no better. Trust neither, and add runs."
        )
    for rate, output in hybrid.fit.system.model.variables.outputs.items():
        law = best.choice[rate]
        loses_min = law and output.min is not None and (output.min or law.may_change_sign)
        if loses_min or (law and output.max is not None):
            warn(
                f"the law for '{rate}' does not enforce the min and max that its learner had. To use it beyond the "
                "runs, put min(...) or max(...) around it."
            )


class _Search:
    """One rate at a time, with the others at their best laws so far."""

    def __init__(self, samples: Samples, judge: Judge) -> None:
        self._judge = judge
        rates = sorted(samples.values, key=lambda rate: rate != samples.growth)
        self._screens = {
            rate: Screen(samples.variables(rate), samples.values[rate], samples.sds[rate]) for rate in rates
        }
        self._shortlists = {rate: screen.shortlist(_SHORTLIST) for rate, screen in self._screens.items()}
        self._progress = Progress("Distilling")
        self._attempts: dict[tuple[str, ...], Attempt | None] = {}
        self._given_up: Choice = {}
        hybrid = self._judge.tried(dict.fromkeys(rates))
        self._attempts[(LEARNED,) * len(rates)] = hybrid
        if hybrid is None or hybrid.left_out is None:
            raise SolveError(
                "the hybrid cannot predict left-out runs, so no law can be set beside it. Validate it."
            )
        self.hybrid = hybrid
        self._scale = Scale.of(hybrid.errors, [run.measurements.variable for run in judge.experiments])

    def run(self) -> tuple[Attempt, pd.DataFrame]:
        with self._progress:
            best = self._first()
            best = self._improved(self._improved(best)) if len(best.choice) > 1 else self._improved(best)
            while any(best.choice.values()) and self._falls_short(best):
                self._given_up = {**self._given_up, **{rate: law for rate, law in best.choice.items() if law}}
                best = self._improved(self._with_a_learner(best))
            tables = []
            for rate in self._screens:
                ranked = self._ranked(best, rate)
                best = ranked[0]
                tables.append(self._table(rate, ranked))
        _, texts = self._judge.written(best.choice)
        laws = pd.concat(tables, ignore_index=True)
        first = ~laws["rate"].duplicated()
        laws.loc[first, "law"] = [texts.get(rate, "") for rate in laws["rate"][first]]
        return best, laws

    def _first(self) -> Attempt:
        """The screening's favourites or, if those cannot be fitted, the next."""
        for k in range(_SHORTLIST):
            choice = {
                rate: laws[min(k, len(laws) - 1)] if laws else None for rate, laws in self._shortlists.items()
            }
            if attempt := self._tried(choice):
                return attempt
        return self.hybrid

    def _improved(self, best: Attempt) -> Attempt:
        for rate in self._screens:
            if best.choice[rate]:
                best = self._rivals(best, rate)[0]
        return best

    def _rivals(self, best: Attempt, rate: str) -> list[Attempt]:
        """By their fit to all runs, best first."""
        found = self._varied(best, rate, [best.choice[rate], *self._shortlists[rate]])
        leader = found[0].choice[rate]
        assert leader is not None
        screen = self._screens[rate]
        neighbours = map(screen.fitted, leader.neighbours(screen.factors))
        near = [law for law in neighbours if np.isfinite(law.misfit)]
        near.sort(key=lambda law: (law.size >= leader.size, law.misfit))
        return self._varied(best, rate, [*(own.choice[rate] for own in found), *near[:_NEIGHBOURS]])

    def _varied(self, best: Attempt, rate: str, laws: Iterable[Law | None]) -> list[Attempt]:
        attempts = filter(None, (self._tried({**best.choice, rate: law}) for law in laws))
        return sorted(dict.fromkeys(attempts), key=lambda own: self._cost(own, own.errors))

    def _ranked(self, best: Attempt, rate: str) -> list[Attempt]:
        """By their errors on left-out runs. A rate that stays learned comes before its best laws."""
        if best.choice[rate] is None:
            laws = filter(None, [self._given_up.get(rate), *self._shortlists[rate][:2]])
            rivals = self._varied(best, rate, laws)
            return [best, *(own for own in rivals if own.left_out)]
        finalists = self._rivals(best, rate)[: 2 if best.fit.system.learned else _FINALISTS]
        judged = [own for own in dict.fromkeys([best, *finalists]) if own.left_out]
        judged.sort(key=lambda own: (self._falls_short(own), self._cost(own, own.left_out or [])))
        return judged or [best]

    def _falls_short(self, laws: Attempt) -> bool:
        if laws.left_out is None or self._is_notably_worse(laws.left_out, self.hybrid.left_out):
            return True
        return self._is_notably_worse(laws.from_first_rows, self.hybrid.from_first_rows)

    def _is_notably_worse(self, errors: Sequence[Array] | None, hybrid: Sequence[Array] | None) -> bool:
        own, other = (self._scale.deviances(each or []).sum() for each in (errors, hybrid))
        return bool(own > NOTABLY**2 * other and own - other > 2 * _CHANCE)

    def _with_a_learner(self, best: Attempt) -> Attempt:
        """In place of the law that fits worst."""
        choices = ({**best.choice, rate: None} for rate, law in best.choice.items() if law)
        attempts = filter(None, map(self._tried, choices))
        return min(attempts, key=lambda own: self._scale.deviances(own.errors).sum(), default=self.hybrid)

    def _table(self, rate: str, ranked: Sequence[Attempt]) -> pd.DataFrame:
        rows = []
        for attempt in ranked:
            law = attempt.choice[rate]
            _, texts = self._judge.written(attempt.choice)
            errors = map(root_mean_square, (attempt.left_out, attempt.from_first_rows))
            is_tied = attempt is ranked[0] or self._is_tied(attempt, ranked[0])
            rows.append((rate, law.form if law else LEARNED, texts.get(rate, ""), *errors, is_tied))
        return pd.DataFrame(rows, columns=["rate", "form", "law", "error", "first_row_error", "tied"])

    def _is_tied(self, other: Attempt, first: Attempt) -> bool:
        if other.left_out is None or first.left_out is None:
            return False
        learn_the_same = first.fit.system.learned.keys() == other.fit.system.learned.keys()
        if not learn_the_same or self._falls_short(other) > self._falls_short(first):
            return False
        differences = self._scale.deviances(other.left_out) - self._scale.deviances(first.left_out)
        spread = _STANDARD_ERRORS * differences.std(ddof=1) * np.sqrt(len(differences))
        doubt = max(_CHANCE, min(spread, _NEAR * self._scale.deviances(first.left_out).sum()))
        return bool(differences.sum() + self._scale.penalty * (other.complexity - first.complexity) < doubt)

    def _cost(self, attempt: Attempt, errors: Sequence[Array]) -> float:
        return float(self._scale.deviances(errors).sum() + self._scale.penalty * attempt.complexity)

    def _tried(self, choice: Choice) -> Attempt | None:
        key = tuple(law.form if law else LEARNED for law in choice.values())
        if key not in self._attempts:
            self._attempts[key] = self._judge.tried(choice)
            self._progress.advance()
        return self._attempts[key]
