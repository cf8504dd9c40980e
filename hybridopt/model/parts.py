"""The entries of a model file, one record per kind. docs/model.md describes each key."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from ..base.errors import InputError, require_known
from ..base.records import EMPTY, Expression, Record, require
from ..learners import MLP, Learner
from ..learners.regression import Link
from .expressions import parse, write
from .noise import NOISE_MODELS, Normal

Role = Literal["biomass", "substrate", "product", "by-product"]
_MOST_LAGS = 100  # far above any use; each lag adds inputs to the learner


@dataclass(frozen=True, kw_only=True)
class Bounded(Record):
    unit: str | None = None
    min: float | None = None
    max: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        return float("-inf") if self.min is None else self.min, float("inf") if self.max is None else self.max

    def _check(self) -> None:
        require(self.bounds[0] < self.bounds[1], "min must be below max.")

    def check_within(self, key: str, value: float | None) -> None:
        low, high = self.bounds
        require(value is None or low <= value <= high, f"{key} must lie within min and max.")


@dataclass(frozen=True, kw_only=True)
class Integrated(Bounded):
    _shorthand: ClassVar[tuple[str, ...]] = ("initial",)
    initial: float | Expression | None = None
    estimate_initial: bool = False

    @property
    def number(self) -> float | None:
        """The start value, if it is given as one."""
        return None if isinstance(self.initial, str) else self.initial

    def _check(self) -> None:
        super()._check()
        self.check_within("initial", self.number)
        require(
            not (self.estimate_initial and isinstance(self.initial, str)),
            "estimate_initial needs a number in initial. Give one, or estimate a parameter of the formula.",
        )
        if self.estimate_initial and self.initial is None:
            raise InputError("estimate_initial needs a guess in initial.")


@dataclass(frozen=True, kw_only=True)
class Species(Integrated):
    role: Role | None = None  # for `autofit`, which otherwise infers it


@dataclass(frozen=True, kw_only=True)
class State(Integrated):
    _shorthand: ClassVar[tuple[str, ...]] = ()
    ode: Expression
    counts_boluses: bool = False  # it jumps by what the ode's terms in a flow would make of that volume


@dataclass(frozen=True, kw_only=True)
class Volume(Integrated):
    name: str = "V"
    withdrawn: str | None = None  # "sample" or an outflow, which takes what a logged volume lacks

    def _check(self) -> None:
        super()._check()
        require(self.number is None or self.number > 0, "initial must be positive.")


@dataclass(frozen=True, kw_only=True)
class Input(Record):
    unit: str | None = None
    interpolation: Literal["hold", "linear"] = "hold"
    default: float | None = None
    categorical: bool = False  # its cells name categories even where they are numbers
    of: str | None = None  # the column of categories, for an input that is 1 where that holds `category`
    category: str | None = None
    response: bool | None = None  # whether it answers the culture; if None, `autofit` infers that
    group: bool = False  # see `grouping.py`; with `of` and no `category`, it stands for all unseen groups
    varies: Sequence[str] = ()  # between its groups; by default, all that is fitted

    def _check(self) -> None:
        is_paired = (self.of is None) == (self.category is None) or (self.group and self.of)
        require(is_paired, "of and category go together. Give both.")
        require(self.group or not self.varies, "varies is for a column of groups. Add group = true.")
        is_number = self.unit or self.default is not None or self.interpolation == "linear"
        if is_number and (self.categorical or self.of or self.group):
            raise InputError("a category has no unit, default or slope.")


@dataclass(frozen=True, kw_only=True)
class Feed(Record):
    composition: Mapping[str, Expression] = EMPTY
    rate: Expression | None = None  # read from the data if not given
    response: bool | None = None  # as for an input
    rules: Sequence[str] = ()  # see `rules.py`


@dataclass(frozen=True, kw_only=True)
class Outflow(Record):
    retain: Mapping[str, Expression] = EMPTY
    rate: Expression | None = None
    rules: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Gas(Record):
    kla: Expression
    saturation: Expression


@dataclass(frozen=True, kw_only=True)
class Parameter(Bounded):
    _shorthand: ClassVar[tuple[str, ...]] = ("value",)
    value: float
    estimate: bool = False
    per_run: bool = False
    prior_sd: float | None = None  # of a normal prior around `value`
    scales: str | None = None  # see `effects.py`
    shifts: str | None = None
    where: Expression | None = None

    @property
    def target(self) -> str:
        """What it is an effect on, if it is one."""
        return self.scales or self.shifts or ""

    def _check(self) -> None:
        super()._check()
        self.check_within("value", self.value)
        require(self.prior_sd is None or self.prior_sd > 0, "prior_sd must be positive.")
        is_shared = self.estimate and not self.per_run
        require(
            is_shared or not self.prior_sd, "a prior is for an estimate that all runs share. Remove prior_sd."
        )
        require(not (self.scales and self.shifts), "an effect scales or shifts. Keep one.")
        require(self.target or not self.where, "where is for an effect. Add scales or shifts.")


@dataclass(frozen=True, kw_only=True)
class Output(Bounded):
    _shorthand: ClassVar[tuple[str, ...]] = ("name",)
    name: str
    scale: float | None = None

    def _check(self) -> None:
        super()._check()
        require(self.scale is None or self.scale > 0, "scale must be positive.")
        require(None in (self.scale, self.min, self.max), "min and max set the scale. Remove scale.")

    @property
    def link(self) -> Link:
        if self.min is None and self.max is None:
            return "linear"
        return "softplus" if self.min is None or self.max is None else "sigmoid"


@dataclass(frozen=True, kw_only=True)
class Learned(Record):
    learner: Learner = MLP()
    inputs: Sequence[Expression]
    outputs: Sequence[Output]
    input_scale: Literal["log", "linear"] | None = None  # for the inputs that are concentrations
    from_zero: bool = False  # training starts with every output at rest, and not near it

    def _check(self) -> None:
        require(self.inputs and self.outputs, "a learned block needs at least one input and one output.")
        require(len(set(self.inputs)) == len(self.inputs), "inputs: one is listed twice.")
        self.learner.size(*self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inputs), len(self.outputs)


@dataclass(frozen=True, kw_only=True)
class Reaction(Record):
    name: str | None = None
    rate: Expression
    stoichiometry: Mapping[str, Expression]
    limited_by: Mapping[str, Expression] = EMPTY  # each species, and the concentration that halves the rate
    keep: bool = False  # in every structure that `autofit` tries

    @property
    def law(self) -> str:
        """The whole rate. The absolute value leads a species that overshoots zero back to it."""
        factors = [f"{species}/(({half}) + abs({species}))" for species, half in self.limited_by.items()]
        return write(parse("*".join([f"({self.rate})", *factors]))) if factors else self.rate


@dataclass(frozen=True, kw_only=True)
class Reset(Record):
    """An entry of `[[events]]`."""

    name: str | None = None
    when: Expression | None = None
    at: Sequence[Expression] = ()
    at_start: bool = False  # also if the condition holds at the start already
    set: Mapping[str, Expression]

    @property
    def conditions(self) -> list[str]:
        """It happens whenever one of them becomes true."""
        return [self.when] if self.when else [write(parse(f"t > ({time})")) for time in self.at]

    def _check(self) -> None:
        require(bool(self.when) != bool(self.at), "give either a condition in when, or times in at.")
        require(self.when or not self.at_start, "at_start goes with when. Add the start time to at instead.")
        require(self.set, "set is empty. Give a state and its new value.")


@dataclass(frozen=True, kw_only=True)
class Observation(Record):
    value: Expression | None = None
    unit: str | None = None
    sd: float | None = None
    relative_sd: float | None = None
    correlation: Mapping[str, float] = EMPTY
    noise: str | None = None  # the name of a noise model; by default "normal"
    min_sd: float | None = None  # a floor under the table's sds
    ignore_table_sd: bool = False
    may_be_undefined: bool = False  # a prediction then has a blank, and does not fail

    @property
    def noise_model(self) -> Normal:
        """How a reading scatters around the true value."""
        return NOISE_MODELS[self.noise or "normal"](self.sd or 0.0, self.relative_sd or 0.0)

    def _check(self) -> None:
        require_known("noise model", ["normal" if self.noise is None else self.noise], NOISE_MODELS)
        self.noise_model  # noqa: B018 - raises on settings that it cannot use
        require((self.min_sd or 0) >= 0, "min_sd must not be negative.")
        require(min(self.sd or 0, self.relative_sd or 0) >= 0, "sd and relative_sd must not be negative.")
        strongest = max(map(abs, self.correlation.values()), default=0)
        require(strongest < 1, "correlation: use values between -1 and 1.")


@dataclass(frozen=True, kw_only=True)
class Harvest(Bounded):
    """A result that is measured once per run: a formula, a regression on `inputs`, or the variable of its name."""

    value: Expression | None = None
    inputs: Sequence[Expression] = ()
    sd: float | None = None
    relative_sd: float | None = None
    noise: str | None = None  # a regression is linear on the scale of this noise model

    def observation(self, value: str | None) -> Observation:
        return Observation(
            value=value, unit=self.unit, sd=self.sd, relative_sd=self.relative_sd, noise=self.noise
        )

    def _check(self) -> None:
        super()._check()
        require(not (self.value and self.inputs), "value is a formula, and inputs a regression. Keep one.")
        require(len(set(self.inputs)) == len(self.inputs), "inputs: one is listed twice.")


@dataclass(frozen=True, kw_only=True)
class Lagged(Record):
    """A lagged model: the `[parallel]` part of a hybrid, or a `[reference]` model on its own."""

    learner: Learner
    inputs: Sequence[str] = ()  # at the time that is predicted
    past: Sequence[str] = ()  # inputs or observed variables, at each of the `lags` rows before it
    lags: int = 1
    past_residuals: bool = False
    mode: Literal["one-step", "free"] = "one-step"
    step: float | None = None  # resample to this spacing with smoothing splines

    def _check(self) -> None:
        require(1 <= self.lags <= _MOST_LAGS, f"lags must be from 1 to {_MOST_LAGS}.")
        require(self.step is None or self.step > 0, "step must be positive.")
        has_inputs = self.inputs or self.past or self.past_residuals
        require(has_inputs, "give the learner inputs, past or past_residuals.")
