"""Whether a result may be believed about some expressions, by its errors on left-out runs.

It needs no recipe, so whatever promises something about a run can ask it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from ..assessment.scores import CLEARLY
from ..base.errors import listed
from ..model.expressions import names_in, parse, walk
from ..model.model import Model
from ..model.names import reached_through
from ..prediction.interface import Result
from ..results.evidence import Errors, Evidence, evidence_of


@dataclass(frozen=True)
class Trust:
    """What some expressions rest on: `measured` variables with what `evidence` they have, and `unmeasured` ones."""

    measured: list[str]
    unmeasured: list[str]
    evidence: Evidence
    is_fitted: bool

    @classmethod
    def of(cls, result: Result, texts: Iterable[str]) -> "Trust":
        measured, unmeasured = rests_on(result.model, texts)
        known = evidence_of(result)
        return cls(measured, unmeasured, {k: known[k] for k in measured if k in known}, bool(result.runs))

    @property
    def doubts(self) -> list[str]:
        """There are none if each variable was validated, and clearly beat the mean trajectory."""
        if not self.is_fitted:
            return [
                "The model is not validated: it was not fitted, so the result is as good as its equations."
            ]
        found = [doubt for name, errors in self.evidence.items() if (doubt := _doubt(name, errors))]
        if failed := max((errors.failed for errors in self.evidence.values()), default=0):
            found.append(f"The model could not predict {failed} of the left-out runs at all.")
        if names := listed(name for name in self.measured if name not in self.evidence):
            found.append(
                f"The model is not validated for {names}. Design on the fit that validate, fit --test or "
                "fit --auto writes (in Python, Validation.refit or autofit)."
            )
        if names := listed(self.unmeasured):
            found.append(f"No measurement reads {names}, so what is predicted for that cannot be validated.")
        return found

    @property
    def support(self) -> str:
        """The evidence in a sentence, if there is any."""
        scored = {name: own for name, own in self.evidence.items() if own.relative_rmse is not None}
        if not scored:
            return ""
        ratios = listed(f"{errors.relative_rmse:.2g} for {name}" for name, errors in scored.items())
        runs = min(errors.runs for errors in scored.values())
        chose = ", which also chose the structure" * any(own.chose_structure for own in scored.values())
        return f"On {_left_out(runs)}{chose}, the RMSE relative to the mean trajectory's is {ratios}."


def rests_on(model: Model, texts: Iterable[str]) -> tuple[list[str], list[str]]:
    """The observed variables that vouch for these expressions, and the predicted values that none reads.

    What only adds up other things, such as the volume or a species that is just fed, rests on those. The left-out
    errors of a variable hold those of whatever drives it, so the search ends there.
    """
    variables = model.variables
    readers: dict[str, list[str]] = {}
    for name, entry in model.observe.items():
        for read in reached_through({k: [v] for k, v in variables.formulas.items()}, [entry.value or name]):
            readers.setdefault(read, []).append(name)
    predicted = {*variables.outputs, *model.gas, *(k for own in model.reactions for k in own.stoichiometry)}
    sources = {name: [text] for name, text in variables.formulas.items()}
    sources |= {name: [state.ode] for name, state in model.states.items() if name not in readers}
    for name in model.species.keys() - predicted:
        carriers = {k: feed.composition[name] for k, feed in model.feeds.items() if name in feed.composition}
        sources[name] = [*carriers, *carriers.values()]
    volume = model.volume and model.volume.name
    if volume:
        sources[volume] = list(variables.flows)
    sources = {name: own for name, own in sources.items() if name == volume or name not in model.observe}
    # A state whose equation reads itself, or an estimate, is more than a sum.
    for name, state in model.states.items():
        if name in readers or not {name, *variables.estimated}.isdisjoint(names_in(state.ode)):
            predicted.add(name)
    named = [
        node.value for text in texts for node in walk(parse(text)) if node.kind == "name"
    ]  # in integrals too
    names = reached_through(sources, named) - {volume, *variables.signals}
    measured = names & model.observe.keys()
    for name in (names & predicted) - measured:
        measured.update(readers.get(name, ()))
    unmeasured = (names & predicted) - readers.keys() - measured
    return [name for name in model.observe if name in measured], sorted(unmeasured)


def _doubt(name: str, errors: Errors) -> str:
    ratio = errors.relative_rmse
    if ratio is None:
        return f"No training run measures {name}, so there is no mean trajectory to judge its prediction by."
    if ratio < CLEARLY:
        return ""
    return (
        f"On {_left_out(errors.runs)}, the model predicts {name} {'hardly' if ratio < 1 else 'no'} better than the "
        f"mean trajectory does (relative RMSE {ratio:.3g}). Add runs that differ in what the recipe decides."
    )


def _left_out(runs: int) -> str:
    return f"{runs} left-out run{'s' * (runs > 1)}"
