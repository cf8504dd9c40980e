"""Builds a model in Python, section by section as in the model file."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca

from ..base.records import parse, require
from ..learners import MLP, Learner
from .expressions import from_casadi
from .model import Model

Term: TypeAlias = ca.SX | str | float


class ModelBuilder:
    """Each method adds one entry, takes that entry's keys from the model file, and returns its CasADi symbol.

    Wherever an expression goes, a symbol, a CasADi expression, text or a number will do. The attribute
    `t` is the symbol for time.

    name: the model's name.
    time_unit: the unit of time in its equations, to which the data's times are converted.
    log_tolerance: the relative error allowed when online logs are downsampled; 0 keeps every reading.

    Raises InputError at once for an entry that is added twice. `build` checks the rest.

    Example:
        b = ho.ModelBuilder("batch", time_unit="h")
        X, S = b.species("X"), b.species("S", min=0)
        (mu,) = b.learn("kinetics", ho.MLP([4]), inputs=[S], outputs=["mu"])
        b.reaction(mu * X, {X: 1, S: -2})
        b.observe(X, sd=0.1)
        model = b.build()
    """

    def __init__(
        self, name: str = "model", *, time_unit: str | None = None, log_tolerance: float | None = None
    ) -> None:
        self._content: dict[str, Any] = {"name": name, "time_unit": time_unit, "log_tolerance": log_tolerance}
        self.t = ca.SX.sym("t")

    def volume(self, name: str = "V", initial: Term | None = None, **keys: Any) -> ca.SX:
        """Add the volume, which feeds, outflows and samples need. It takes the keys of a species."""
        self._set("volume", {"name": name, "initial": initial, **keys})
        return ca.SX.sym(name)

    def species(self, name: str, initial: Term | None = None, **keys: Any) -> ca.SX:
        """Add a concentration. Further keys: `estimate_initial`, `unit`, `min`, `max` and `role`."""
        return self._add("species", name, {"initial": initial, **keys})

    def state(self, name: str, initial: Term | None = None, **keys: Any) -> ca.SX:
        """Add any other state, with the keys of a species. Give its equation as `ode=`, or later by `ode()`."""
        return self._add("states", name, {"initial": initial, **keys})

    def ode(self, state: Term, derivative: Term) -> None:
        """Set the derivative of a state. Raises InputError unless `state()` has declared it."""
        states = self._content.get("states", {})
        require(_text(state) in states, f"'{_text(state)}' is not a state. Declare it with state() first.")
        states[_text(state)]["ode"] = _text(derivative)

    def input(self, name: str, **keys: Any) -> ca.SX:
        """Add a known signal that is read from the data. Keys: `unit`, `interpolation`, `default` and `response`.

        `group=True` makes it a column of groups, between which all that is fitted, or what `varies=` lists, may differ.
        """
        return self._add("inputs", name, keys)

    def feed(self, name: str, composition: Mapping[Any, Term] | None = None, **keys: Any) -> ca.SX:
        """Add a feed with each species' concentration in it. Without `rate=`, its flow is read from the data.

        `response=True` marks one that answers the culture, such as base.
        """
        return self._add("feeds", name, {"composition": composition or {}, **keys})

    def outflow(self, name: str, retain: Mapping[Any, Term] | None = None, **keys: Any) -> ca.SX:
        """Add an outflow with the share of each species that is held back. `rate=` is as for a feed."""
        return self._add("outflows", name, {"retain": retain or {}, **keys})

    def gas(self, species: Term, *, kla: Term, saturation: Term) -> None:
        """Add kla·(saturation - concentration) to a species' balance."""
        self._add("gas", species, {"kla": kla, "saturation": saturation})

    def parameter(self, name: str, value: float, **keys: Any) -> ca.SX:
        """Add a parameter. Further keys: `estimate`, `per_run`, `prior_sd`, `unit`, `min` and `max`."""
        return self._add("parameters", name, {"value": value, **keys})

    def define(self, name: str, value: Term) -> ca.SX:
        """Give an expression a name."""
        return self._add("define", name, value)

    def learn(
        self,
        name: str,
        learner: Learner | None = None,
        *,
        inputs: Sequence[Term],
        outputs: Sequence[str | Mapping[str, Any]],
    ) -> tuple[ca.SX, ...]:
        """Add a learned block, by default an `MLP()`, and return one symbol per output.

        An output is a name, or a dict of `name` and any of `unit`, `min`, `max` and `scale`.
        """
        self._add("learn", name, {"learner": learner or MLP(), "inputs": inputs, "outputs": outputs})
        return tuple(ca.SX.sym(str(out.get("name")) if isinstance(out, Mapping) else out) for out in outputs)

    def reaction(
        self, rate: Term, stoichiometry: Mapping[Any, Term], name: str | None = None, **keys: Any
    ) -> None:
        """Add a reaction: its rate per volume, and each species' coefficient. Further keys: `limited_by` and `keep`."""
        entry = {"name": name, "rate": rate, "stoichiometry": stoichiometry, **keys}
        self._content.setdefault("reactions", []).append(_text(entry))

    def event(self, set: Mapping[Any, Term], **keys: Any) -> None:
        """Give states new values at the times `at=`, or `when=` a condition becomes true.

        Further keys: `name` and `at_start`.
        """
        self._content.setdefault("events", []).append(_text({"set": set, **keys}))

    def observe(self, name: Term, value: Term | None = None, **keys: Any) -> None:
        """Say that a variable, or the expression `value`, is measured.

        Further keys: `unit`, `sd`, `relative_sd` and `correlation`.
        """
        self._add("observe", name, {"value": value, **keys})

    def harvest(self, name: Term, value: Term | None = None, **keys: Any) -> None:
        """Add a result that is measured once per run: the formula `value`, or else a regression on `inputs=`.

        As text, both may hold `integral(...)` and `mean(...)`. Further keys: `unit`, `sd`, `relative_sd`, `noise`,
        `min`, `max`.
        """
        self._add("harvest", name, {"value": value, **keys})

    def discrepancy(self, *species: Term) -> None:
        """Have a fit add a Gaussian process on the balances' errors, for these measured species or states."""
        self._content.setdefault("discrepancy", []).extend(map(_text, species))

    def measured(self, name: Term) -> ca.SX:
        """The latest measurement of an observed variable, which makes the model predict one step ahead."""
        return ca.SX.sym(f"measured({_text(name)})")

    def parallel(self, learner: Learner, **keys: Any) -> None:
        """Add a lagged model of the balances' residuals, which makes a parallel hybrid.

        Keys: `inputs`, `past`, `lags`, `past_residuals`, `mode` and `step`.
        """
        self._set("parallel", {"learner": learner, **keys})

    def reference(self, learner: Learner, **keys: Any) -> None:
        """Add a lagged (FIR, AR or ARX) model with no balances. The keys are as for `parallel`."""
        self._set("reference", {"learner": learner, **keys})

    def column(self, name: Term, column: str, **keys: Any) -> None:
        """Say which column of the data holds a variable. Further keys: `factor` or `unit`."""
        self._add("columns", name, {"column": column, **keys})

    def build(self) -> Model:
        """The checked model. Raises InputError, naming the entry, if one is wrong."""
        return parse(Model, self._content)

    def _set(self, section: str, entry: Any) -> None:
        require(section not in self._content, f"the model has a {section} already.")
        self._content[section] = _text(entry)

    def _add(self, section: str, name: Term, entry: Any) -> ca.SX:
        entries = self._content.setdefault(section, {})
        key = _text(name)
        require(key not in entries, f"{section}: '{key}' was added already. Use another name.")
        entries[key] = _text(entry)
        return ca.SX.sym(key)


def _text(value: Any) -> Any:
    """The value with every CasADi expression in it written out."""
    if isinstance(value, ca.SX):
        return from_casadi(value)
    if isinstance(value, Mapping):
        return {_text(key): _text(item) for key, item in value.items()}
    return [_text(item) for item in value] if isinstance(value, list | tuple) else value
