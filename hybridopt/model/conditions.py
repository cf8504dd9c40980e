"""What sets a run apart from others, as expressions that a regression over runs can read.

They are its start values, the share of the broth that each feed has brought and its recent rate per volume, and the
mean, the integral and the recent value of each input. None jumps when a control does, so that a design gains
nothing from a last instant. Responses are left out.

The states that remember these all start at zero, so that no start value has to be given twice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.records import EMPTY, Expression, Record, require
from .experiment import Experiment
from .expressions import names_in
from .model import Model
from .names import fresh
from .parts import Species, State
from .responses import responses_of

_RECENT = 0.1  # of a run's duration: the time constant of a recent value
_INSTANT = 1e-3  # likewise: until then, a running mean leans on the training runs' mean
SAME_START = 0.25  # likewise: runs that start further apart do not share a clock


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditions(Record):
    """`texts` are the elapsed time, the time on which runs line up, and then the conditions."""

    texts: Sequence[Expression]
    starts: Mapping[str, int] = EMPTY  # where each state's start value is among the texts
    odes: Mapping[str, Expression] = EMPTY
    changes: Mapping[str, str] = EMPTY  # states that add up all changes of another, boluses too
    shares: Mapping[str, str] = EMPTY  # species that each feed alone carries

    def _check(self) -> None:
        places = self.starts.values()
        require(len(self.texts) >= 2 and all(0 <= k < len(self.texts) for k in places), "a text is missing.")

    @classmethod
    def of(cls, models: Sequence[Model], experiments: Sequence[Experiment]) -> "Conditions":
        """For the members of one result, and its training runs."""
        model = models[0]
        taken = {name for own in models for name in (*own.variables.declared, *own.observe)}

        def new(name: str) -> str:
            taken.add(name := fresh(name, taken))
            return name

        duration = max(run.end_time - run.start_time for run in experiments) or 1.0
        clock = new("elapsed")
        share_a_clock = np.ptp([run.start_time for run in experiments]) <= SAME_START * duration
        texts = [clock, "t" if share_a_clock else clock]
        starts, changes, shares, odes = {}, {}, {}, {clock: "1"}
        spread = np.ptp([run.start for run in experiments], axis=0)
        for (name, entry), varies in zip(model.variables.integrated.items(), spread):
            if name in model.variables.helpers:
                continue
            if name in model.parameters:
                texts += [] if entry.estimate_initial else [name]
            elif varies or entry is not model.volume:  # the size of the vessel alone changes nothing
                changes[change := new(f"{name}_change")] = name
                starts[name] = len(texts)
                texts.append(f"{name} - {change}")
        responses = responses_of(model, experiments)
        for name in model.feeds:
            if name not in responses:
                shares[share := new(f"{name}_share")] = name
                texts.append(share)
        unseen = [grouping.unseen for grouping in model.variables.groupings.values()]
        for i, name in enumerate(model.variables.signals):
            if name in (*responses, *unseen, *model.variables.measured, *model.variables.rate_rules):
                continue
            values = [np.r_[run.signals[i].value, run.signals[i].before] for run in experiments]
            if name in model.feeds and model.volume:
                signal, mean = f"{name}/{model.volume.name}", 0.0
            else:
                mean = float(f"{np.mean([own.mean() for own in values]):.12g}")
                odes[total := new(f"{name}_sum")] = signal = f"{name} - ({mean!r})"
                texts.append(f"{mean!r} + {total}/({clock} + {float(_INSTANT * duration)!r})")
                texts.append(f"{mean!r}*{clock} + {total}")
            if any(map(np.ptp, values)):
                recent = new(f"{name}_recent")
                odes[recent] = f"({signal} - {recent})/{float(_RECENT * duration)!r}"
                texts.append(f"{mean!r} + {recent}")
        return cls(texts=texts, starts=starts, odes=odes, changes=changes, shares=shares)

    @property
    def meanings(self) -> dict[str, str]:
        """The states that it adds, each in words."""
        clock = self.texts[0]
        found = {
            name: f"the share of the broth that {feed} has brought" for name, feed in self.shares.items()
        }
        found[clock] = "the time since the start of the run"
        for name, ode in self.odes.items():
            if name != clock:
                signal, *others = names_in(ode)
                kind = "a moving average" if name in others else "the integral"
                how = (
                    " per volume"
                    if signal in self.shares.values()
                    else ", less its mean in the training runs"
                )
                found[name] = f"{kind} of {signal}{how}"
        return found | {
            name: f"the change of {state} since the start" for name, state in self.changes.items()
        }

    def sections(self, model: Model) -> dict[str, Any]:
        """The model's sections that change, when it gets the states that the texts read."""
        odes = {**self.odes, **dict.fromkeys(self.changes, "0")}  # `Equations` fills in a change's
        feeds = dict(model.feeds)
        for share, name in self.shares.items():
            feeds[name] = replace(feeds[name], composition={**feeds[name].composition, share: "1"})
        return {
            "species": {**model.species, **dict.fromkeys(self.shares, Species(initial=0))},
            "states": {**model.states, **{name: State(initial=0, ode=ode) for name, ode in odes.items()}},
            "feeds": feeds,
        }
