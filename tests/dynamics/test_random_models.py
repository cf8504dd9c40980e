"""Random small models against SciPy. The reference is written from the structure, and never sees the model's text.

Each species has a unit of its own size, and the reference works in those units.
"""

import math
import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import expit

import hybridopt as ho

EXAMPLES = int(os.environ.get("HYBRIDOPT_EXAMPLES", "30"))  # raise it for a longer search
END = 8.0
SHAPES = ("always", "after", "window", "outside", "sigmoids", "triangle", "bell", "input", "level", "band")


@dataclass
class Gate:
    """A factor from 0 to 1: of the time, of the input, or of an earlier species."""

    shape: str
    start: float
    width: float
    level: float
    species: int

    def text(self, start, units):
        """`start` is a number or a parameter's name."""
        end = f"({start} + {self.width})"
        steep = 20 / self.width
        amount = f"c{self.species}"
        level = self.level * units[self.species]
        return {
            "always": "1",
            "after": f"(t >= {start})",
            "window": f"({start} < t < {end})",
            "outside": f"where(t < {start} or not t < {end}, 1, 0)",
            "sigmoids": f"sigmoid({steep}*(t - {start}))*sigmoid({steep}*({end} - t))",
            "triangle": f"max(0, 1 - abs(t - {start})/{self.width})",
            "bell": f"exp(-((t - {start})/{self.width})^2)",
            "input": "(u > 0)",
            "level": f"({amount} < {level})",
            "band": f"({amount} > {level} and {amount} <= {1.01 * level})",
        }[self.shape]

    def levels(self):
        return {"level": [self.level], "band": [self.level, 1.01 * self.level]}.get(self.shape, [])

    def value(self, t, middle, u, above):
        """Jumps are judged at the `middle` of a stretch without any, and by the levels that are passed."""
        since = (t - self.start) / self.width
        is_inside = self.start < middle < self.start + self.width
        return {
            "always": 1,
            "after": middle > self.start,
            "window": is_inside,
            "outside": not is_inside,
            "sigmoids": expit(20 * since) * expit(20 * (1 - since)),
            "triangle": max(0, 1 - abs(since)),
            "bell": math.exp(-(since**2)),
            "input": u > 0,
            "level": not above.get((self.species, self.level)),
            "band": above.get((self.species, self.level))
            and not above.get((self.species, 1.01 * self.level)),
        }[self.shape]


@dataclass
class Term:
    """A rate of one species. It may read another."""

    law: str
    rate: float
    exponent: float
    other: int
    gate: Gate

    def text(self, i, units):
        other = f"(c{self.other}/{units[self.other]})"
        n = self.exponent
        return {
            "decay": f"-c{i}",
            "growth": f"c{i}",
            "monod": f"-c{i}/(0.05 + c{i}/{units[i]})",
            "root": f"-{units[i]}*(c{i}/{units[i]})^0.7",
            "source": f"{units[i]}",
            "input": f"{units[i]}*u^{n}",
            "time": f"{units[i]}*sqrt(t)",
            "hill": f"{units[i]}*{other}^{n}/(0.5^{n} + {other}^{n})",
            "inverse": f"{units[i]}/(1 + (0.5/u)^{n})",
        }[self.law]

    def value(self, i, t, y, u):
        other = max(y[self.other], 0) ** self.exponent
        dose = u**self.exponent
        half = 0.5**self.exponent
        return {
            "decay": -y[i],
            "growth": y[i],
            "monod": -y[i] / (0.05 + y[i]),
            "root": -(max(y[i], 0) ** 0.7),
            "source": 1,
            "input": dose,
            "time": math.sqrt(t),
            "hill": other / (half + other),
            "inverse": dose / (half + dose),
        }[self.law]


@dataclass
class Case:
    units: list
    starts: list
    is_alive: list  # such a species only dies and grows, so it must keep its relative accuracy
    terms: list
    is_estimated: bool  # whether the gates' times are estimated parameters, and so not on the grid
    table: pd.DataFrame

    @classmethod
    def random(cls, rng):
        count = rng.integers(1, 4)
        is_alive = list(rng.random(count) < 0.4)
        starts = [float(alive or rng.random() < 0.5) for alive in is_alive]
        terms = [[_term(rng, i, is_alive[i]) for _ in range(rng.integers(1, 4))] for i in range(count)]
        time = np.unique(np.r_[0, END, rng.uniform(0, END, rng.integers(0, 4)).round(1)])
        columns = {"u": [0, 0.3, 2], "F": [0, 0, 0.05], "F_bolus": [0, 0, 0.2], "sample": [0, 0, 0.1]}
        table = pd.DataFrame({"time": time} | {k: rng.choice(v, len(time)) for k, v in columns.items()})
        units = [float(unit) for unit in 10.0 ** rng.choice([-12, -6, 0, 0, 3, 9], count)]
        return cls(units, starts, is_alive, terms, rng.random() < 0.5, table)

    def model(self):
        b = ho.ModelBuilder()
        b.volume(initial=1)
        b.input("u")
        b.feed("F", {f"c{i}": unit for i, unit in enumerate(self.units) if not self.is_alive[i]})
        for i, unit in enumerate(self.units):
            b.species(f"c{i}", self.starts[i] * unit)
            for k, term in enumerate(self.terms[i]):
                b.parameter(f"t{i}{k}", term.gate.start, estimate=bool(self.is_estimated))
                gate = term.gate.text(f"t{i}{k}", self.units)
                b.reaction(f"{term.rate}*{gate}*({term.text(i, self.units)})", {f"c{i}": 1})
        return b.build()

    def reference(self):
        """(rows, species), each in its own unit."""
        gates = [term.gate for terms in self.terms for term in terms]
        edges = [gate.start + k * gate.width for gate in gates for k in (-6, -1, 0, 1, 2, 6)]
        fed = np.r_[np.logical_not(self.is_alive), 0]
        y = np.r_[self.starts, 1.0]
        found = [y[:-1]]
        for row, end in zip(self.table.itertuples(), self.table.time[1:]):
            volume = y[-1] - row.sample + row.F_bolus
            y = np.r_[(y + row.F_bolus * (fed - y) / volume)[:-1], volume]
            times = np.unique(np.clip([row.time, end, *edges], row.time, end).round(12))
            for first, last in zip(times, times[1:]):
                y = self._stretch(y, first, last, row, fed)
            found.append(y[:-1])
        return np.array(found)

    def _stretch(self, y, t, end, row, fed):
        middle = (t + end) / 2
        gates = [term.gate for terms in self.terms for term in terms]
        above = {(gate.species, level): y[gate.species] > level for gate in gates for level in gate.levels()}

        def slope(t, y):
            slopes = row.F * (fed - y) / y[-1]
            slopes[-1] = row.F
            for i, terms in enumerate(self.terms):
                for term in terms:
                    gate = term.gate.value(t, middle, row.u, above)
                    slopes[i] += term.rate * gate * term.value(i, t, y, row.u)
            return slopes

        def crossing(species, level):
            def gap(_, y):
                return y[species] - level

            gap.terminal = True
            gap.direction = -1 if above[species, level] else 1
            return gap

        atol = np.where(np.r_[self.is_alive, False], 1e-200, 1e-14)
        while t < end:
            events = [crossing(*key) for key in above]
            solved = solve_ivp(
                slope, (t, end), y, "LSODA", events=events, rtol=1e-11, atol=atol, max_step=0.05
            )
            assert solved.success
            t = solved.t[-1]
            y = solved.y[:, -1]
            for key, times in zip(above, solved.t_events):
                above[key] ^= len(times) > 0
        return y


def _term(rng, i, is_alive):
    other = int(rng.integers(0, max(i, 1)))
    shape = str(rng.choice(SHAPES if i else SHAPES[:-2]))
    gate = Gate(
        shape, round(rng.uniform(0.2, 7), 2), float(rng.choice([1e-3, 0.05, 1])), rng.uniform(0.1, 0.9), other
    )
    laws = ["decay", "monod", "root", "source", "input", "time", "inverse", *["hill"] * (2 if i else 0)]
    law = str(rng.choice(["decay", "decay", "growth"] if is_alive else laws))
    is_short = shape in ("window", "sigmoids", "triangle", "bell")
    rate = float(rng.choice([0.3, 3, 8] if is_alive else [0.1, 1])) / (gate.width if is_short else 1)
    return Term(law, rate, float(rng.choice([0.6, 0.8, 1, 1.7])), other, gate)


@pytest.mark.study
def test_predictions_equal_scipys_or_are_refused():
    refusals = []

    @settings(max_examples=EXAMPLES)
    @given(st.integers(0, 2**32))
    def check(seed):
        case = Case.random(np.random.default_rng(seed))
        try:
            found = ho.predict(case.model(), case.table.assign(run="a"))
        except ho.SolveError as error:
            assert "run 'a' at time" in str(error)
            refusals.append((seed, str(error)))
            return
        expected = case.reference()
        for i, unit in enumerate(case.units):
            atol = 1e-40 * expected[:, i].max() if case.is_alive[i] else 1e-6
            np.testing.assert_allclose(found[f"c{i}"] / unit, expected[:, i], rtol=1e-5, atol=atol)

    check()
    assert len(refusals) <= EXAMPLES // 30, refusals
