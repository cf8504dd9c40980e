"""Invented files in the layouts of instruments, from reading to a draft."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

import hybridopt as ho

START = dt.datetime(2024, 3, 13, 10)
HOURS = range(9)


def written(tmp_path, lines, name="export.csv"):
    (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return tmp_path / name


def at(hours, pattern="%Y-%m-%d %H:%M:%S", start=START):
    return (start + dt.timedelta(hours=hours)).strftime(pattern)


def column(runs, run, name):
    return runs[run].to_frame()[name].dropna().tolist()


def volumes(model, data):
    """At each run's end, from the balance alone."""
    vessel = replace(ho.Model.from_toml(model.to_toml()), learn={}, reactions=(), define={})
    return ho.predict(vessel, data).groupby("run")["V"].last().tolist()


def dasware(inoculated=None, version=4):
    lines = ['"[Info]"', '"Product";"Version";"Timestamp"', f'"Archive";"4.0";{at(99)}', ""]
    for n in (1, 2):
        tags = [f"V{n}.{'PV' if version == 4 else 'VPV'} [mL]", f"FA{n}.PV [mL/h]", f"FA{n}.SP [mL/h]"]
        tags += [f"VA{n}.PV [mL]", f"VB{n}.PV [mL]", f"T{n}.PV [°C]", f"T{n}.SP [°C]", f"T{n}.Out [%]"]
        tags += [
            f"F{n}.PV [sL/h]",
            f"XO2 {n}.Out [%]",
            f"OTR{n} [mM/h]",
            f"Offline{n}.A []",
            "Inoculation Time []",
        ]
        lines += [f'"[TrackData{n}]"', '"Timestamp";"Duration";' + ";".join(f'"Unit {n}.{t}"' for t in tags)]
        for h in HOURS:
            once = (lambda value: value) if h == 0 else (lambda value: "")
            since = "" if inoculated is None else at(max(h - inoculated, 0), start=dt.datetime(1899, 12, 30))
            cells = [
                1000 + 5 * n * h + h,
                once(5 * n),
                once(5 * n),
                5 * n * h,
                h,
                27 + 3 * n + 0.01 * (h % 3),
            ]
            cells += [once(27 + 3 * n), 40 - h**2 / 3, once(60), 21 - h**2 / 30, h**2, 1.3**h * n, since]
            lines.append(";".join(map(str, [at(h), h / 24, *cells])))
        lines += ["", f'"[Setup{n}]"', '"Name";"Value"', '"Vessel";"glass"', ""]
    return [*lines, '"[Events]"', '"Timestamp";"Description"', f'{at(3)};"Pump A, started"']


@pytest.mark.parametrize("version", [4, 5])
def test_dasware_blocks_are_runs(tmp_path, version):
    path = written(tmp_path, dasware(version=version))
    runs = ho.read_runs(path)
    assert runs.names == ["Unit 1", "Unit 2"] and runs[1].time.tolist() == list(HOURS)
    assert column(runs, "Unit 2", "FA.PV (mL/h)") == [10] * 9
    model = ho.draft(path)
    assert list(model.species) == ["Offline_A"] and list(model.inputs) == ["T_SP"]
    assert list(model.feeds) == ["FA", "VB"]
    assert volumes(model, path) == pytest.approx([1048, 1088])


def test_dasware_time_counts_from_the_inoculation(tmp_path):
    samples = [
        "Vessel,time (h),CDW (g/L)",
        *(f"Unit {n},{h},{n * 1.4**h}" for n in (1, 2) for h in (0, 2, 4, 6)),
    ]
    paths = [written(tmp_path, dasware(inoculated=2)), written(tmp_path, samples, "samples.csv")]
    runs = ho.read_runs(paths)
    assert runs.names == ["Unit 1", "Unit 2"] and runs[0].time[[0, -1]].tolist() == [-2, 6]
    model = ho.draft(paths)
    assert list(model.species) == ["CDW"] and volumes(model, paths) == pytest.approx([1048, 1088])


def test_a_vessel_with_two_blocks_is_refused(tmp_path):
    with pytest.raises(ho.InputError, match="second block for 'Unit 1'"):
        ho.read_runs(written(tmp_path, [line.replace("Unit 2", "Unit 1") for line in dasware()]))


def test_tags_beside_a_run_column(tmp_path):
    lines = ["run,time (h),Biomass (g/L),Glucose (g/L),V1.PV [mL],FA1.PV [mL/h],VA1.PV [mL]"]
    lines += [f"u{f},{h},{1.3**h},{12 - 1.3**h},{1000 + f * h},{f},{f * h}" for f in (10, 20) for h in HOURS]
    path = written(tmp_path, lines)
    model = ho.draft(path)
    assert not model.inputs and [list(feed.composition) for feed in model.feeds.values()] == [["Glucose"]]
    assert volumes(model, path) == pytest.approx([1080, 1160])


def test_numbered_tags_are_vessels_and_two_sensors_are_not(tmp_path):
    rows = [f"{h},{1 + h},{2 + h},{3 + h},{4 + h}" for h in HOURS]
    with pytest.warns(ho.HybridoptWarning, match="taken for vessels"):
        runs = ho.read_runs(written(tmp_path, ["time,V1.PV,T1.PV,V2.PV,T2.PV", *rows]))
    assert runs.names == ["Unit 1", "Unit 2"] and column(runs, "Unit 2", "V.PV")[0] == 3
    runs = ho.read_runs(written(tmp_path, ["time,X,T1.PV,S,T2.PV", *rows]))
    assert runs.names == ["export"] and column(runs, "export", "T2.PV")[0] == 4


def ambr(vessels):
    names = ["Optical density", "Reflectance", "Volume (mL)", "Feed#1 flow rate (mL/h)"]
    names += ["Feed#1 volume pumped (mL)", "Base volume pumped (mL)", "Temperature (°C)", "Off-gas CO2%"]
    lines = [",".join(["Date Time", *(f"Bioreactor {n} - {name}" for n in vessels for name in names)])]
    for h in HOURS:
        cells = [
            [1.3**h, h % 4 + 1, 200 + n * h + h**2 / 8, n, n * h, h**2 / 8, 30 + n, h / 3] for n in vessels
        ]
        lines.append(",".join(map(str, [at(h), *np.ravel(cells)])))
    return lines


@pytest.mark.parametrize("files", [[(1, 2, 3)], [(1,), (2,), (3,)]])
def test_ambr_columns_name_their_vessel(tmp_path, files):
    paths = [written(tmp_path, ambr(vessels), f"R{vessels[0]}.csv") for vessels in files]
    model = ho.draft(paths)
    assert {name: own.role for name, own in model.species.items()} == {"Optical_density": "biomass"}
    assert list(model.inputs) == ["Temperature"] and list(model.feeds) == ["Feed_1", "Base"]
    assert model.feeds["Base"].response and volumes(model, paths) == pytest.approx([216, 224, 232])


def test_a_tagged_column_can_still_be_named_whole(tmp_path):
    for vessels in [(2,), (1, 2)]:
        runs = ho.read_runs(written(tmp_path, ambr(vessels)), columns={"T": "Bioreactor 2 - Temperature"})
        assert runs.names == ["export"] and column(runs, "export", "T (°C)") == [32] * 9


def test_wells_side_by_side_are_runs(tmp_path):
    lines = ["Time (h),Temp,A01,A02,B01", *(f"{h},30,{1.2**h},{1.3**h},{2 + h}" for h in HOURS)]
    runs = ho.read_runs(written(tmp_path, lines))
    assert runs.names == ["A01", "A02", "B01"] and column(runs, "B01", "Signal") == list(range(2, 11))
    assert list(ho.draft(runs).species) == ["Signal"]


def test_a_plate_table_has_a_counter_and_microlitres(tmp_path):
    lines = ["Reader well,Cycle,Time,Volume,Accum. feed [uL],Biomass concentration [light scatter]"]
    lines += [
        f"A0{n},{101 + 10 * h},{10 + h},{800 + 9 * n * h},{9 * n * h},{2 + n * h}"
        for n in (1, 2)
        for h in HOURS
    ]
    path = written(tmp_path, lines)
    model = ho.draft(path, columns={"run": "Reader well"})
    assert list(model.species) == ["Biomass_concentration"] and not model.inputs and model.volume.unit == "uL"
    assert volumes(model, path) == pytest.approx([872, 944])


def test_the_first_biolector(tmp_path):
    lines = ["FILENAME;a.csv", "DATE START;2024-03-13;10:00:00", "", "FILTERSET;FILTERNAME;EX [nm];GAIN"]
    lines += [" 1;Biomass;620;20", " 2;pH-hc;470;30", ";;;;SET O2 [%];21", ""]
    lines += ["READING;WELLNUM;CONTENT;DESCRIPTION;FILTERSET;TIME [h];AMPLITUDE;PHASE;ACT TEMP [°C];COMMENTS"]
    for h in HOURS:
        lines += [f"R;;;;1;{h};50.2;0.0;30.0;reference", f"K;;;;;{h};;;;Open cover, ;"]
        for n, strain in enumerate(["wt", "wt", "ko", "ko"], 1):
            lines += [f"C{h + 1};A0{n};X{n};{strain};1;{h + n / 100};{n * 1.3**h};0.0;30.0;"]
            lines += [f"C{h + 1};A0{n};X{n};{strain};2;{h + n / 100 + 0.05};40;{50 - n * h};30.0;"]
    runs = ho.read_runs(written(tmp_path, lines))
    assert runs.names == ["A01", "A02", "A03", "A04"]
    assert column(runs, "A02", "Biomass") == pytest.approx(2 * 1.3 ** np.arange(9))
    model = ho.draft(runs)
    assert list(model.species) == ["Biomass"] and list(model.inputs) == ["Description"]


def test_the_later_biolectors(tmp_path):
    lines = ["=====process=====", "[start_date_time] 2024-03-13, 10:00:00", "[01_name] Biomass"]
    lines += ["[01_filter_type] Intensity", "[02_name] pH(HP8)", "[02_filter_type] pH", "[001_well] C01"]
    lines += ["[001_s_vol] 800", "[002_well] C02", "[002_s_vol] 800", "=====data====="]
    for h in HOURS:
        for n in (1, 2):
            light = "REFOVERLD" if (h, n) == (8, 2) else n * 1.3**h
            lines += [f"M;{h};00{n};01;{3600 * h};9;0;{light};0;-9999.00;-9999.00;30.0"]
            lines += [f"M;{h};00{n};02;{3600 * h + 9};9;0;1;0;44;{7 - h % 3 / 10};30.0"]
            lines += [f"F;{h};00{n};;{3600 * h}{';' * 17}1;{10 * n * h};{800 + 10 * n * h}"] * (h > 0)
    with pytest.warns(ho.HybridoptWarning, match="overloaded readings of Biomass"):
        runs = ho.read_runs(written(tmp_path, [*lines, "=====end_process====="]))
    assert runs.names == ["C01", "C02"] and column(runs, "C01", "pH")[:2] == [7, 6.9]
    model = ho.draft(runs)
    assert list(model.species) == ["Biomass"] and volumes(model, runs) == pytest.approx([880, 960])


def culture(day, n):
    """Viable cells, their viability, glucose and lactate."""
    cells = 5 * (1.4 + n / 20) ** day
    return round(cells, 2), 0.99 - day**2 / 200, round(7 - cells / 40, 2), round(cells / 90, 3)


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(
    ("ids", "names"), [("R{},", ["R1", "R2"]), (",B{}", ["B1", "B2"]), (",", ["export"])]
)
def test_a_short_table_of_an_analyser(tmp_path, quote, ids, names):
    header = ["Date & Time", "Gluc", "Lac", "Total Density", "Viable Density", "Vessel ID", "Batch ID"]
    lines = [",".join(quote + name + quote for name in header)]
    for day in range(8):
        for n in range(1, len(names) + 1):
            cells, alive, glucose, lactate = culture(day, n)
            stamp = f"3/{13 + day}/2024  9:0{n}:00 AM"
            lines.append(f"{stamp},{glucose},{lactate},{cells / alive:.2f},{cells},{ids.format(n)}")
    runs = ho.read_runs(written(tmp_path, lines))
    assert runs.names == names and runs[-1].time.tolist() == pytest.approx(24 * np.arange(8))
    roles = {name: own.role for name, own in ho.draft(runs).species.items()}
    assert roles == {"Gluc": None, "Lac": None, "Viable_Density": "biomass"}


def test_a_whole_export_of_a_nova_flex(tmp_path):
    lines = [
        "Date & Time,Sample ID,Gluc,Lac,Na+,Osm,PO2,Total Density,Viable Density,Viability,Avg. Live Diameter,"
        "Total Live Count,Live Cell Std. Deviation,Valid Images,Vessel ID,Batch ID,Vessel Temperature (°C),"
        "pH @ Temp,O2 Saturation,Cell Density Flow,Sample Time,Operator,"
    ]
    for day in range(8):
        for n in (1, 2, 3):
            cells, alive, glucose, lactate = culture(day, n)
            stamp = f"3/{13 + day}/2024  9:0{n}:00 AM"
            odd = (day * 7 + n) % 5
            row = [stamp, f"S{day}{n}", glucose, lactate, 120 + day + odd, 300 + 3 * day + odd, 90 + odd]
            row += [round(cells / alive, 2), cells, 100 * alive, 15 + odd / 7, int(90 * cells), 2 + odd / 9]
            row += [
                45 + odd,
                f"R{n}" if n < 3 else "",
                "",
                37,
                7.3 - day / 9,
                95 + odd,
                5 + odd / 9,
                stamp,
                "me,",
            ]
            lines += [",".join(map(str, row))] * (n < 3 or day == 0)
    with pytest.warns(ho.HybridoptWarning, match="rows 4 name no vessel"):
        runs = ho.read_runs(written(tmp_path, lines))
    assert runs.names == ["R1", "R2"] and runs[1].time.tolist() == pytest.approx(24 * np.arange(8))
    model = ho.draft(runs)
    assert list(model.species) == ["Gluc", "Lac", "Viable_Density"] and not model.inputs and not model.feeds


def vi_cell(total, viable, stamp):
    lines = [
        f"Sample ID,Cell count,Viable cells,{total},{viable},Viability (%),Average diameter (μm),{stamp}"
    ]
    for day in range(8):
        for n in (1, 2):
            cells, alive, *_ = culture(day, n)
            row = [
                f"BR{n}_d{day}",
                int(2800 * cells / alive),
                int(2800 * cells),
                round(cells / alive, 2),
                cells,
            ]
            lines.append(",".join(map(str, [*row, 100 * alive, 17 + day / 7, f"3/{13 + day}/2024 10:05"])))
    return lines


def cedex():
    lines = [f"0\t{at(300)}\t#ARC-FILE#\t1.1a\t2024-03-13\t2024-03-20\tCEDEX BIO HT\t1\t7.0\tme"]
    for day in range(8):
        lines.append(f"40\t{at(24 * day)}\tControl\t\tQC\t  \tGLC3B\t  \tg/L\t \t  99\t  0.5\tR")
        for n in (1, 2):
            *_, glucose, lactate = culture(day, n)
            tests = [
                ("GLC3B", "g/L", glucose),
                ("LAC2B", "g/L", lactate),
                ("IGGHB", "mg/L", 90 * day or "< 8"),
            ]
            for k, (code, unit, value) in enumerate(tests):
                stamp = at(24 * day + (5 + k) / 60)
                lines.append(
                    f"40\t{stamp}\tBR{n}_d{day}\t\tSAM\t  \t{code}\t  \t{unit}\t \t  {value}\t  0.1\tR"
                )
    return lines


@pytest.mark.parametrize(
    "headers",
    [
        ("Total (x10^6) cells/mL", "Viable (x10^6) cells/mL", "Analysis date/time"),
        ("Total cells/ml (x10^6)", "Viable cells/ml (x10^6)", "Sample date/time"),
    ],
)
def test_a_vi_cell_and_a_cedex_complete_each_other(tmp_path, headers):
    paths = [written(tmp_path, vi_cell(*headers)), written(tmp_path, cedex(), "archive.txt")]
    with pytest.warns(ho.HybridoptWarning, match="into the runs BR1, BR2"):
        runs = ho.read_runs(paths)
    assert runs.names == ["BR1", "BR2"] and np.unique(runs[0].time.round(6)).tolist() == list(
        range(0, 192, 24)
    )
    assert column(runs, "BR2", "Glucose (g/L)") == [culture(day, 2)[2] for day in range(8)]
    model = ho.draft(runs)
    units = {"Viable_density": "1e6 cells/mL", "Glucose": "g/L", "Lactate": "g/L", "IgG": "mg/L"}
    assert {name: own.unit for name, own in model.species.items()} == units and not model.inputs
    assert model.species["Viable_density"].role == "biomass"


@pytest.mark.filterwarnings("ignore:.*sorted by their names")
def test_a_result_above_its_range_is_no_reading(tmp_path):
    lines = [line.replace("  630\t", "> 600\t") for line in cedex()]
    with pytest.warns(ho.HybridoptWarning, match="above their test's range.*rows 54, 57"):
        assert len(column(ho.read_runs(written(tmp_path, lines)), "BR1", "IgG (mg/L)")) == 7


def test_a_header_without_a_known_time_is_not_split_at_its_spaces(tmp_path):
    with pytest.raises(ho.InputError, match="no time column among: Local time of test, X, S"):
        ho.read_runs(written(tmp_path, ["Local time of test,X,S", "1,2,3", "2,3,4"]))


@pytest.mark.parametrize(
    ("second", "names"), [("Unit 2.V2.PV", ["Unit 1", "Unit 2"]), ("Unit 1.T1.PV", ["E7"])]
)
def test_a_row_with_no_tagged_value_keeps_its_others(tmp_path, second, names):
    lines = [f"Experiment,time,X,Unit 1.V1.PV,{second}", "E7,0,,1,2", "E7,1,5,,", "E7,2,,3,4"]
    runs = ho.read_runs(written(tmp_path, lines))
    assert runs.names == names and all(column(runs, name, "X") == [5] for name in names)


@pytest.mark.parametrize(
    "tags",
    ["F1.PV,F1.SP,F2.PV,F2.SP", "pH1.PV,pH2.PV,DO1.PV,DO2.PV", "V1.PV,F1.PV,V2.PV,F2.PV", "X,S,P,F1.PV"],
)
def test_numbered_pumps_and_probes_are_of_one_vessel(tmp_path, tags):
    (run,) = ho.read_runs(written(tmp_path, [f"time,{tags}", "0,1,2,3,4", "1,2,3,4,5"]))
    assert [own.header.name for own in run.series] == tags.split(",")


def analysed(tmp_path, samples, ids="Sample ID"):
    """Eight hours apart, each with its place as its glucose."""
    rows = [f"{at(8 * k)},{own},{k}" for k, own in enumerate(samples)]
    return written(tmp_path, [f"Date & Time,{ids},Gluc", *rows])


def places(runs):
    return {name: column(runs, name, "Gluc") for name in runs.names}


@pytest.mark.parametrize(
    ("sample", "vessel"),
    [
        *(("Day{d}-{n}", "{n}"), ("D{d}-{n}", "{n}"), ("D{d}_R{n}", "R{n}"), ("D{d} BR-{n}", "BR-{n}")),
        *(("T{n}_d{d}", "T{n}"), ("T{n}-{d}", "T{n}"), ("R{n}_{d}h", "R{n}"), ("BR-{n}", "BR-{n}")),
    ],
)
def test_a_sample_names_its_vessel_and_its_day_in_either_order(tmp_path, sample, vessel):
    path = analysed(tmp_path, [sample.format(d=d, n=n) for d in range(3) for n in (1, 2, 3)])
    with pytest.warns(ho.HybridoptWarning, match="sorted by their names"):
        assert places(ho.read_runs(path)) == {vessel.format(n=k + 1): [k, k + 3, k + 6] for k in range(3)}


@pytest.mark.parametrize(
    "samples",
    [["Day0"] * 3 + ["Day1"] * 3, ["pre-feed", "post-feed"] * 3, ["R1_pre_d0", "R1_post_d0"] * 3],
)
def test_days_and_occasions_are_no_vessels(tmp_path, samples):
    assert places(ho.read_runs(analysed(tmp_path, samples))) == {"export": list(range(6))}


def test_every_sample_that_names_a_vessel_is_kept(tmp_path):
    samples = "R1_d0,R2_d0,R3_d0,R1_d1,R2_d1,r1_d2,R2 d2,R1_harvest,R3_harvest".split(",")
    with pytest.warns(ho.HybridoptWarning, match="into the runs R1, R2, R3"):
        runs = ho.read_runs(analysed(tmp_path, samples))
    assert places(runs) == {"R1": [0, 3, 5, 7], "R2": [1, 4, 6], "R3": [2, 8]}


def test_each_vessel_of_a_batch_is_a_run(tmp_path):
    samples = [f"s,E{e},V{n}" for e in (1, 2) for n in (1, 2, 1, 2)]
    with pytest.warns(ho.HybridoptWarning, match="each vessel of the batches E1, E2"):
        runs = ho.read_runs(analysed(tmp_path, samples, "Sample ID,Batch ID,Vessel ID"))
    assert places(runs) == {"E1 V1": [0, 2], "E1 V2": [1, 3], "E2 V1": [4, 6], "E2 V2": [5, 7]}


@pytest.mark.parametrize("ids", ["E1,V1 E1,V1 E1,V2 E2,V1 E2,V2 E2,V2", "E1, , , E2, , ,"])
def test_a_batch_that_moves_on_or_is_named_once_is_one_run(tmp_path, ids):
    path = analysed(tmp_path, [f"s,{own}" for own in ids.split()], "Sample ID,Batch ID,Vessel ID")
    assert places(ho.read_runs(path)) == {"E1": [0, 1, 2], "E2": [3, 4, 5]}
