"""An old fit's kinetics, in the vessel of the new runs and without the categories that do not apply to those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import InputError, listed, warn
from ..base.records import require
from ..data.headers import spelling
from ..data.runs import Runs
from ..model.experiment import bind
from ..model.lookup import Lookup, rules_in
from ..model.model import Model
from ..model.parts import Input
from ..model.reach import reached
from ..model.rules import with_rules
from ..results.fit import FitRecord
from .recording import posterior_with
from .terms import places, with_parameters

_OTHER_SCALE = 2.0  # the ratio of start volumes from which a learner reads the volume and the flows to scale


def rehoused(old: FitRecord, runs: Runs, vessel: Model | None) -> FitRecord:
    columns = _new_categories(replace(old.model, columns=vessel.columns) if vessel else old.model, runs)
    old = _without_groups(old, columns)
    model = _in_vessel(old.model, vessel) if vessel else old.model
    model = _with_starts(_as_typical(model, columns), old, runs)
    model = with_rules(model, rules_in(model, runs))
    signals = old.model.variables.signals
    courses = old.courses if set(signals) <= set(model.variables.signals) else None
    record = replace(
        old,
        system=replace(old.system, model=model),
        courses=courses and courses.on(signals, model.variables.signals),
        discrepancy=None,
        evidence={},
    )
    return _to_scale(record, runs) if model.volume else record


def _in_vessel(model: Model, vessel: Model) -> Model:
    states = list(model.variables.states)
    require(
        list(vessel.variables.states) == states,
        f"the new model has the states {listed(vessel.variables.states)}, and the fit has {listed(states)}. "
        "Give it the same ones, in that order.",
    )
    require(
        vessel.time_unit == model.time_unit
        and all(vessel.variables.unit(name) == model.variables.unit(name) for name in states),
        "the new model has other units than the fit. Keep the fit's: the data are converted to those.",
    )
    if vessel.observe != model.observe:
        warn("the new model's [observe] is not used. For other assays, give their sds in the table, as X_sd.")
    fitted = {name for name, entry in model.parameters.items() if entry.estimate}
    if fixed := [k for k, entry in vessel.parameters.items() if k in fitted and not entry.estimate]:
        warn(
            f"the fit estimated {listed(fixed)}, so the new model's value is not used. The new runs adapt it."
        )
    further = {k: replace(vessel.states.get(k, own), ode=own.ode) for k, own in model.states.items()}
    if changed := [k for k, own in further.items() if own != vessel.states.get(k, own)]:
        warn(f"the new model's ode of {listed(changed)} is not used, since the kinetics are the fit's.")
    if not vessel.events and (lost := listed(dict.fromkeys(own.label for own in model.variables.triggers))):
        warn(
            f"the new model has no [[events]], so the new runs go without {lost}. To keep it, copy it there."
        )
    known = {
        name: entry for name, entry in vessel.parameters.items() if not entry.estimate and name not in fitted
    }
    inputs = {
        k: v
        for k, v in vessel.inputs.items()
        if k not in model.variables.categories and not (v.categorical or v.group)
    }
    return replace(
        model,
        name=vessel.name,
        volume=vessel.volume,
        log_tolerance=vessel.log_tolerance,
        species=vessel.species,
        states=further,
        define={**model.define, **_formulas_of_vessel(vessel, model)},
        feeds=vessel.feeds,
        outflows=vessel.outflows,
        gas=vessel.gas,
        events=vessel.events,
        inputs={**model.inputs, **inputs},
        parameters={
            **{k: v for k, v in known.items() if k not in model.parameters},
            **model.parameters,
            **known,
        },
        columns=vessel.columns,
    )


def _formulas_of_vessel(vessel: Model, model: Model) -> dict[str, str]:
    """What the vessel's feeds, outflows, gas exchange, events and starts read, apart from the `model`'s kinetics."""
    places = "feeds:", "outflows:", "rate:", "gas:", "events:"
    texts = [text for place, text in vessel.variables.expressions() if place.startswith(places)]
    read = reached(vessel, [*texts, *vessel.variables.start_formulas.values()])
    laws = [text for own in model.reactions for text in (own.law, *own.stoichiometry.values())]
    kinetics = reached(model, laws) | model.variables.outputs.keys() | model.variables.estimated.keys()
    formulas = {name: text for name, text in vessel.define.items() if name in read}
    if ignored := [k for k, text in formulas.items() if k in kinetics and model.define.get(k, text) != text]:
        warn(
            f"the new model's {listed(ignored)} is not used, since the fit's kinetics read it. Give it another name."
        )
    return {name: text for name, text in formulas.items() if name not in kinetics}


def _new_categories(model: Model, runs: Runs) -> list[str]:
    """The columns of categories and of groups that the new runs lack, or in which they have a label of their own."""
    found = []
    for column, indicators in model.variables.categories.items():
        labels = {spelling(own): own for run in runs for own in Lookup(model, run).labels(column)[1]}
        new = labels.keys() - set(map(spelling, indicators.values()))
        if new and len(labels) > 1:
            raise InputError(
                f"'{column}' is {listed(map(repr, labels.values()))} here, and a transfer is to one new group. "
                "Give the runs of one, or fit all the runs together."
            )
        found += [column] * bool(new or not labels)
    return found


def _as_typical(model: Model, columns: Sequence[str]) -> Model:
    """Those columns are no longer read. A category starts as the mean of the known ones, and a group as typical."""
    inputs = dict(model.inputs)
    for column in columns:
        indicators = model.variables.categories[column]
        share = 0.0 if column in model.variables.groupings else 1 / len(indicators)
        inputs |= dict.fromkeys(indicators, Input(default=share))
    return replace(model, inputs=inputs)


def _without_groups(old: FitRecord, columns: Sequence[str]) -> FitRecord:
    """Without the effects of the old groups in these columns."""
    groupings = old.model.variables.groupings
    effects = [own for column in columns if column in groupings for own in groupings[column].effects.values()]
    removed = [name for own in effects for name in own.values()]
    if not removed:
        return old
    system = with_parameters(old.system, {}, removed)
    place = places(old.system, system)
    kept = place[: len(old.system.theta)] >= 0
    variation, model_error = (
        own and replace(own, entries=place[list(own.entries)].tolist())
        for own in (old.variation, old.model_error)
    )
    starts = old.start_posterior
    return replace(
        old,
        system=system,
        posterior=old.posterior and posterior_with(old.posterior.predictive_root[kept]),
        start_posterior=starts and replace(starts, slopes=starts.slopes[:, :, kept]),
        variation=variation,
        model_error=model_error,
    )


def _with_starts(model: Model, old: FitRecord, runs: Runs) -> Model:
    """What the new runs do not measure at all starts as it did in the old ones."""
    lookups = [Lookup(model, run) for run in runs]
    typical = dict(zip(old.model.variables.integrated, old.start_rule.typical().tolist()))
    sections = {}
    for section in ("species", "states"):
        sections[section] = entries = dict(getattr(model, section))
        for name, entry in entries.items():
            if entry.initial is None and not any(
                own.filled(name) or own.has(name, "initial") for own in lookups
            ):
                entries[name] = replace(entry, initial=float(f"{typical[name]:.4g}"))
                warn(
                    f"the new runs have no start value of '{name}', so it is {entries[name].initial:g}, the old runs' "
                    f"mean. If that is wrong, add a column '{name}_initial'."
                )
    return replace(model, species=sections["species"], states=sections["states"])


def _to_scale(old: FitRecord, runs: Runs) -> FitRecord:
    """In a vessel of another size, a learner that reads the volume or a flow reads them as they were in the old one."""
    model, system = old.model, old.system
    assert model.volume
    column = list(model.variables.integrated).index(model.volume.name)
    ratio = np.mean([run.start[column] for run in bind(model, runs)]) / old.run_starts[:, column].mean()
    if 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
        return old
    extensive = {model.volume.name, *model.variables.flows}
    factors = {
        k: np.array([ratio if text.strip() in extensive else 1.0 for text in v.inputs])
        for k, v in system.learned.items()
    }
    learned = {
        k: replace(v, centre=v.centre * factors[k], spread=v.spread * factors[k])
        for k, v in system.learned.items()
    }
    region = old.region and replace(
        old.region, directions=old.region.directions / np.concatenate(list(factors.values()))
    )
    sizes = np.where(np.arange(len(system.state_scale)) == column, ratio, 1.0)
    system = replace(system, learned=learned, state_scale=system.state_scale * sizes)
    return replace(
        old, system=system, region=region, courses=None, first_rows=None, run_starts=old.run_starts * sizes
    )
