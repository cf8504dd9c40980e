"""A unit is read as the field writes it, or refused. The right values are worked out from the definitions."""

import numpy as np
import pandas as pd
import pytest

import hybridopt as ho
from hybridopt.data import units

PER_LITRE_AND_DAY = [
    *("g/L/d", "g/(L d)", "g/(L*d)", "g/L·d", "g/L*d", "g/L d", "g/L.d", "g/L-d", "g/Ld", "g / l × day"),
    *("g L-1 d-1", "gL-1d-1", "g·L⁻¹·d⁻¹", "g.l-1.d-1", "g L^-1 d^-1", "g/L d-1", "g/L·d^(-1)", "g (L d)-1"),
    *("g per L per day", "mg/mL/d", "kg/m3·d", "kg m-3 d-1", "(g/L)/d", "g*L**-1*d**-1", "g/L/24 h"),
]
MILLIONS = [
    *("10^6 cells/mL", "E6/mL", "e6 cells/ml", "1E6 cells/mL", "10E6 cells/mL", "x10^6/mL", "×10⁶ cells/mL"),
    *("10^6 vc/mL", "1e6/mL", "million cells/mL", "Mio. Zellen/ml", "MVC/mL", "cells/mL x 10^6", "10*6/mL"),
    *("10^9 cells/L", "10⁶ cells mL⁻¹", "1.0E+06 cells/mL", "cells/nL", "x 1e6 c/mL", "cells/mL (x10^6)"),
]
SIZES = [
    ("rps", "rpm", 60), ("revolutions/min", "rpm", 1), ("Hz", "RPM", 60), ("1/min", "rpm", 1), ("U/min", "rpm", 1),
    ("rev/s", "min-1", 60), ("rpm", "Hz", 1 / 60), ("rps", "rad/s", 2 * np.pi), ("rad/s", "Hz", 0.5 / np.pi),
    ("mL/min", "L/h", 0.06), ("ml min-1", "L/h", 0.06), ("mLmin-1", "l/hr", 0.06), ("L/Hr", "L/d", 24),
    ("µL/min", "uL/h", 60), ("μg/mL", "mg/L", 1), ("mcg/mL", "mg/L", 1), ("µM", "mmol/L", 1e-3), ("M", "mM", 1e3),
    ("vvm", "vvh", 60), ("VVM", "L/L/h", 60), ("VVD", "1/h", 1 / 24), ("/d", "h-1", 1 / 24), ("d", "min", 1440),
    ("sL/h", "slpm", 1 / 60), ("sccm", "sL/h", 0.06), ("NL/min", "Nm3/h", 0.06), ("nl/min", "nl/h", 60),
    ("%", "1", 0.01), ("% (w/v)", "g/L", 10), ("% v/v", "mL/L", 10), ("wt%", "g/kg", 10), ("%DO", "%", 1),
    ("g/100 mL", "g/L", 10), ("mg/dL", "g/L", 0.01), ("CFU/mL", "CFU/L", 1e3), ("IU/mL", "IU/L", 1e3),
    ("g DCW/L", "mg DCW/L", 1e3), ("mmol O2/L·h", "mol O2/L/h", 1e-3), ("mmol/g·h", "mmol/g/d", 24),
    ("pg/cell·d", "mg/10^9 cells/h", 1 / 24), ("mmol/(10^9 cells·d)", "pmol/cell/day", 1),
    ("°C/min", "K/h", 60), ("mbar", "kPa", 0.1), ("mS/cm", "uS/cm", 1e3), ("(g/L)*d", "g*h/L", 24),
    ("10^6 cells·d/mL", "1e9 cells*h/L", 24), ("kg/m³", "g/L", 1), ("mol/mol", "%", 100),
]  # fmt: skip
REFUSED = [
    ("m", "min"), ("mL/m", "mL/h"), ("sL/h", "L/h"), ("NL/h", "L/h"), ("NL/h", "sL/h"), ("vvm", "L/min"),
    ("vvm", "rpm"), ("%", "g/L"), ("% v/v", "g/kg"), ("ppm", "mg/L"), ("106 cells/mL", "cells/mL"),
    ("cells/mL x 10^-6", "cells/mL"), ("g/L x 10^3", "g/L"), ("g/L*mL/h", "g/h"), ("rad/s", "1/min"),
    ("MM", "mM"), ("CFU/mL", "cells/mL"), ("g/(L h", "g/L/h"), ("g/L)", "g/L"), ("g//L", "g/L"), ("OD", "g/L"),
    ("barg", "bar"), ("pg/cell/d", "pg/d"), ("9^9^9", "1"), ("g/0 L", "g/L"),
]  # fmt: skip


def integral(value, unit, wanted):
    model = ho.Model.from_toml(f'inputs.q = {{ unit = "{wanted}" }}\nstates.P = {{ initial = 0, ode = "q" }}')
    return ho.predict(model, pd.DataFrame({"time": [0, 1], f"q ({unit})": value}))["P"].iloc[-1]


@pytest.mark.parametrize(
    ("value", "unit", "wanted", "right"), [(24, "g/L·d", "g/L·h", 1), (1, "rps", "rpm", 60)]
)
def test_a_column_arrives_in_the_models_unit(value, unit, wanted, right):
    assert integral(value, unit, wanted) == pytest.approx(right)


@pytest.mark.parametrize("unit", PER_LITRE_AND_DAY)
def test_all_that_follows_a_slash_is_below_the_line(unit):
    for wanted in ("g/L/h", "g/L·h", "gL-1h-1"):
        assert units.factor(unit, wanted) == pytest.approx(1 / 24)


@pytest.mark.parametrize("unit", MILLIONS)
def test_cell_densities(unit):
    assert units.factor(unit, "cells/L") == pytest.approx(1e9)
    assert units.factor("1e5/mL", unit) == pytest.approx(0.1)


@pytest.mark.parametrize(("unit", "wanted", "size"), SIZES)
def test_sizes_both_ways(unit, wanted, size):
    assert units.factor(unit, wanted) == pytest.approx(size, rel=1e-9)
    assert units.factor(wanted, unit) == pytest.approx(1 / size, rel=1e-9)


@pytest.mark.parametrize("unit", ["°C", "degC", "deg C", "℃", "º C", "oC", "C", "Celsius"])
def test_a_temperature_takes_the_offset_and_its_sd_does_not(unit):
    assert units.convert(np.array([37.0]), unit, "K") == pytest.approx(310.15)
    assert units.convert(np.array([98.6]), "°F", unit) == pytest.approx(37)
    assert units.convert(np.array([0.2]), unit, "K", difference=True) == pytest.approx(0.2)


@pytest.mark.parametrize(("unit", "wanted"), REFUSED)
def test_what_is_open_to_doubt_is_refused(unit, wanted):
    for pair in ((unit, wanted), (wanted, unit)):
        with pytest.raises(ho.InputError, match="cannot be converted.*factor"):
            units.factor(*pair)
