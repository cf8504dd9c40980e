"""A file with groups is the model that a loop, or a patient writer, would give."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import hybridopt as ho

GROUP = 'groups.g = ["A", "B"]\n'
SPECIES = GROUP + 'species = { X = 1, "{g}" = 2 }\n'
read = ho.Model.from_toml


def test_the_manuals_example_is_the_model_that_a_loop_builds():
    text = re.search(r"(?s)file=medium.toml\n(.*?)```", (ROOT / "docs" / "model.md").read_text())[1]
    amino = ["Ala", "Arg", "Gln"]
    b = ho.ModelBuilder()
    b.volume(initial=1)
    b.observe(b.species("X", 0.3), sd=0.05)
    b.feed("F", {"Ala": 20, "Arg": 20, "Gln": 80})
    b.learn("uptake", inputs=["X", *amino], outputs=[{"name": f"q_{a}", "min": 0} for a in amino])
    for a in amino:
        b.species(a, 6 if a == "Gln" else 2, unit="mM", min=0)
        b.parameter(f"Y_{a}", 0.1, estimate=True, min=0)
        b.reaction(f"q_{a}*X", {a: -1, "X": f"Y_{a}"}, f"uptake_{a}", limited_by={a: 0.1})
        b.observe(a, relative_sd=0.05)
    assert read(text) == b.build() == read(read(text).to_toml())


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ('define."r_{g}" = "{g}/X"', 'define = { r_A = "A/X", r_B = "B/X" }'),
        ('gas."{g}" = { kla = 1, saturation = "X" }\ngas.B.kla = 2',
         'gas = { A = { kla = 1, saturation = "X" }, B = { kla = 2, saturation = "X" } }'),
        ('columns = { "{g}" = { column = "{g} {raw}", factor = 2 }, B = "b" }',
         'columns = { A = { column = "A {raw}", factor = 2 }, B = { column = "b", factor = 2 } }'),
        ('parameters = { K_B = 3, "K_{g}" = { value = 1, estimate = true } }',
         "parameters = { K_A = { value = 1, estimate = true }, K_B = { value = 3, estimate = true } }"),
        ('parameters = { "K_{g}" = 1, K_A = { estimate = true } }',
         "parameters = { K_A = { value = 1, estimate = true }, K_B = 1 }"),
        ('learn.n = { inputs = ["{g}"], outputs = ["q_{g}", { name = "q_A", min = 0 }] }',
         'learn.n = { inputs = ["A", "B"], outputs = [{ name = "q_A", min = 0 }, "q_B"] }'),
        ('learn."n{g}" = { inputs = ["{g}", "X"], outputs = ["q{g}"] }',
         'learn.nA = { inputs = ["A", "X"], outputs = "qA" }\nlearn.nB = { inputs = ["B", "X"], outputs = "qB" }'),
        ('reactions = [{ rate = "X", stoichiometry = { X = 1, "{g}" = "-{g}" } }]',
         'reactions = [{ rate = "X", stoichiometry = { X = 1, A = "-A", B = "-B" } }]'),
        ('reactions = [{ name = "r{g}", rate = "{g}", stoichiometry = { "{g}" = -1, A = 1 } },'
         '{ name = "rA", stoichiometry = { X = 1 } }]',
         'reactions = [{ name = "rA", rate = "A", stoichiometry = { X = 1 } },'
         '{ name = "rB", rate = "B", stoichiometry = { B = -1, A = 1 } }]'),
        ('groups.h = ["1", "2"]\nparameters."k{g}{h}" = 1', "parameters = { kA1 = 1, kA2 = 1, kB1 = 1, kB2 = 1 }"),
    ],
)  # fmt: skip
def test_each_form_means_what_is_written_out(short, long):
    assert read(SPECIES + short) == read("species = { X = 1, A = 2, B = 2 }\n" + long)


@settings(max_examples=40)
@given(st.dictionaries(st.from_regex(r"[A-Zµ][a-z0-9_]{0,3}", fullmatch=True), st.none() | st.integers(1, 9),
                       min_size=1, max_size=6), st.booleans())  # fmt: skip
def test_any_members_and_overrides_give_what_a_loop_gives(starts, own_first):
    own = [f'"{name}" = {start}' for name, start in starts.items() if start]
    shared = ['"{g}" = { initial = 0.5, min = 0 }']
    lines = [
        f"groups.g = {list(starts)}",
        'reactions = [{ rate = "2*{g}", stoichiometry = { "{g}" = -1 } }]',
        "[species]",
        *(own + shared if own_first else shared + own),
    ]
    b = ho.ModelBuilder()
    for name, start in starts.items():
        b.species(name, start or 0.5, min=0)
        b.reaction(f"2*{name}", {name: -1})
    assert read("\n".join(lines)) == b.build()


@pytest.mark.parametrize("groups", ["", 'groups.other = ["A"]\n'])
def test_braces_that_name_no_group_are_text(groups, tmp_path):
    text = 'name = "{g}"\nspecies.X = { initial = 1, unit = "{cells}/mL" }\ncolumns.X = "X {g} {{}"'
    (tmp_path / "m.toml").write_text(groups + text)
    model = ho.Model.load(tmp_path / "m.toml")
    assert model.name == "{g}"
    assert (model.species["X"].unit, model.columns["X"].column) == ("{cells}/mL", "X {g} {{}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("groups = 3", "groups: expected lists"),
        ("groups.g = []", "groups: g: expected a list"),
        ('groups.g = ["A", "A"]', "groups: g: a member is listed twice"),
        ('groups.g = ["A+B"]', "groups: g: 'A+B' cannot be part of a name"),
        ("groups.g = [1]", "in quotes"),
        ('species."{g}" = 1', "[groups] has no 'g'"),
        (SPECIES + 'columns."{gg}" = "a"', "columns: {gg}: unknown group 'gg'. Did you mean 'g'?"),
        (SPECIES + 'define."r{g}" = "{gg}"', "[groups] has no 'gg'"),
        (SPECIES + 'define.total = "{g}"', "define: total: nothing here is repeated for {g}. Put it"),
        (GROUP + 'groups.h = ["B"]\nspecies = { "{g}" = 1, "{h}" = 2 }', "species: '{g}' and '{h}' both give 'B'"),
        (SPECIES + 'reactions = [{ rate = "{g}", stoichiometry = { "{g}" = -1, B = 1 } }]',
         "reactions: item 1, for B: stoichiometry: '{g}' and 'B' both give 'B'"),
        (SPECIES + 'reactions = [{ rate = "q_{g}", stoichiometry = {} }]', "item 1, for A: rate: unknown name 'q_A'"),
        (SPECIES + 'reactions = [{ rate = "{g}", stoichiometry = {} }, { rate = 1 }]',
         "reactions: item 2: the key 'stoichiometry' is missing"),
        (f"groups.g = {[f'a{i}' for i in range(200)]}\ngroups.h = {[f'b{i}' for i in range(200)]}\n"
         'species."{g}{h}" = 1', "species: {g}{h}: the number of repeated entries is 40,000, past the limit"),
        (f"groups.g = {[f'a{i}' for i in range(900)]}\n" + 'species."{g}".unit = "' + "u" * 9000 + '"',
         "with all groups written out"),
        (GROUP + "species" + ".a" * 900 + " = 1", "unknown key 'a'"),
    ],
    ids=lambda text: text[-40:],
)  # fmt: skip
def test_an_error_names_the_entry_as_the_file_has_it(text, message):
    with pytest.raises(ho.InputError, match=re.escape(message)):
        read(text)
