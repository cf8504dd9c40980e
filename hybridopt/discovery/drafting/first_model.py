"""A draft's kinetics and discrepancy, which have to predict new runs with no search and no editing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...learners import MLP
from ...model.experiment import Experiment
from ...model.model import Model
from ..candidates import Candidate, Form, first_guess
from ..kinetics import by_yields
from ..process import Process

_FEWEST_RUNS = 3  # a discrepancy is judged on left-out runs, and a validation leaves out one more
_MOST_CORRECTED = 8  # species; each adds a Gaussian process to every fit


def first_kinetics(process: Process, conditions: Sequence[str]) -> Candidate:
    """`first_guess`, suited to a limiting substrate."""
    guess = first_guess(process, conditions)
    cells, main = process.biomass, process.substrate
    is_on_uptake = any(reaction.stoichiometry.keys() >= {cells, main} for reaction in guess.model.reactions)
    if not (cells and main and is_on_uptake and process.is_limiting(main)):
        return guess
    fastest = process.fastest_uptake(main, cells)
    return _limited(process, conditions, main, fastest) if fastest else guess


def to_correct(model: Model, experiments: Sequence[Experiment]) -> list[str]:
    """The species that get a discrepancy: runs often share a course in time that no guessed law explains."""

    def runs_with(name: str) -> int:
        variable = list(model.observe).index(name)
        later = (run.measurements.variable[run.measurements.time > run.start_time] for run in experiments)
        return sum(variable in own for own in later)

    names = [name for name in model.variables.correctable if runs_with(name) >= _FEWEST_RUNS]
    return names if len(names) <= _MOST_CORRECTED else []


def _limited(process: Process, conditions: Sequence[str], substrate: str, fastest: float) -> Candidate:
    """The feed sets the uptake, and readings near zero say nothing of its law. A learned one would chase them
    with ever faster rates, until the equations are too stiff to fit.
    """
    description = f"growth as a yield on a Monod uptake of {substrate}, which is used up for most of the time"
    form = Form(description, partial(by_yields, process, False, fastest))
    found = form.with_learner([*process.species, *conditions], MLP(hidden=[]))
    observe = dict(found.model.observe)
    # The half-saturation constant is a guess, so the model cannot tell concentrations below it apart.
    observe[substrate] = replace(
        observe[substrate], sd=max(observe[substrate].sd or 0, process.half(substrate))
    )
    return replace(found, model=replace(found.model, observe=observe))
