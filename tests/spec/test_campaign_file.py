import random
import re
from pathlib import Path

import pytest

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec, campaign_id
from aimd_flows.spec.rungs import plan_rungs, wall_seconds

TREE = """ladders=[
  {name: heat, pressure: 1 GPa, temperature: {from: 1500 K, to: 2500 K, step: 500 K}},
  {name: squeeze, after: {ladder: heat, temperature: 2000 K}, pressure: [15 kbar, 2 GPa]},
  {name: cool, after: squeeze, temperature: 1800 K},
  {name: apart, temperature: 900 K}]"""


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("{from: 2.2 GPa, to: 3.4 GPa, step: 4 kbar}", [2.2, 2.6, 3.0, 3.4]),
        ("{from: 0.3 GPa, to: -0.1 GPa, step: 0.1 GPa}", [0.3, 0.2, 0.1, 0.0, -0.1]),
        ("{from: 2 GPa, to: 1 GPa, step: -0.5 GPa}", [2.0, 1.5, 1.0]),
        ("{from: 1 GPa, to: 2 GPa, step: 0.4 GPa}", [1.0, 1.4, 1.8, 2.0]),
        ("[3 GPa, 0 GPa, 3 GPa]", [3.0, 0.0, 3.0]),
        ("0 GPa", [0.0]),
    ],
)
def test_ranges_and_lists(load, given, expected):
    rungs = plan_rungs(load(f"ladders.0.pressure={given}"))
    assert [rung.point.pressure_GPa for rung in rungs] == expected
    assert {rung.ensemble for rung in rungs} == {"npt"}
    assert len({rung.key for rung in rungs}) == len(expected)


def test_ladders_form_a_tree_and_inherit_what_they_leave_out(load):
    rungs = plan_rungs(load(TREE, "dynamics.melt=5 fs"))
    assert [(rung.key, rung.parent, rung.melt_steps) for rung in rungs] == [
        ("heat_01_1500K_1GPa", None, 5),
        ("heat_02_2000K_1GPa", "heat_01_1500K_1GPa", 0),
        ("heat_03_2500K_1GPa", "heat_02_2000K_1GPa", 0),
        ("squeeze_01_2000K_1.5GPa", "heat_02_2000K_1GPa", 0),
        ("squeeze_02_2000K_2GPa", "squeeze_01_2000K_1.5GPa", 0),
        ("cool_01_1800K_2GPa", "squeeze_02_2000K_2GPa", 0),
        ("apart_01_900K_1.2gcm3", None, 5),
    ]
    costs = [(rung.key, rung.parent, 1.0) for rung in rungs]
    assert (wall_seconds(costs, 1), wall_seconds(costs, 4)) == (7, 5)


def test_replicas_have_their_own_seeds_and_parents(load):
    rungs = plan_rungs(load(TREE, "replicas=3"))
    by_key = {rung.key: rung for rung in rungs}
    assert len(by_key) == len({rung.seed for rung in rungs}) == 21
    assert all(by_key[rung.parent].replica == rung.replica for rung in rungs if rung.parent)
    assert rungs[:7] == plan_rungs(load(TREE))
    assert rungs[0].seed != plan_rungs(load(TREE, "seed=2"))[0].seed


def test_melt_is_nvt_and_an_nve_rung_is_first_thermostatted(load):
    def stages(*overrides):
        spec = load("dynamics.melt=3 steps", "dynamics.melt_temperature=3000 K", *overrides)
        first = plan_rungs(spec)[0]
        return [(end, c.ensemble, c.temperature_K) for end, c in first.stages(spec.dynamics)]

    assert stages() == [(3, "nvt", 3000), (5, "npt", 1500), (13, "npt", 1500)]
    nve = "ladders=[{temperature: 1500 K, ensemble: NVE}]"
    assert stages(nve) == [(3, "nvt", 3000), (5, "nvt", 1500), (13, "nve", 1500)]


@pytest.mark.parametrize(
    ("override", "complaint"),
    [
        ("dynamics.timestpe=2 fs", "dynamics: unknown key 'timestpe'. Did you mean 'timestep'?"),
        ("engine.cutof=50 Ry", "engine: unknown key 'cutof'. Did you mean 'cutoff'?"),
        ("engine.name=pycsf", "Did you mean 'pyscf'?"),
        ("engine.xc=b3lyp", "engine.xc: 'b3lyp' is not supported"),
        ("engine.basis={Si: gth-szv}", "engine.basis: the structure has no 'Si'"),
        ("dynamics.timestep=2 GPa", "dynamics.timestep: 'GPa' is not a unit of time"),
        ("dynamics.timestep=2 ps", "dynamics.timestep: 2000 fs is too long"),
        ("dynamics.production=0.1 fs", "dynamics.production: must last at least one timestep"),
        ("dynamics.levels_interval=1 ps", "which would hold no sample"),
        ("dynamics.ensemble=nvt", "ladders.0: the nvt ensemble needs a density"),
        ("ladders.0.temperature=1500", "ladders.0.temperature: 1500 needs a unit"),
        ("ladders.0.temperature=-5 K", "ladders.0.temperature: must be more than zero"),
        ("ladders.0.temperature=", "ladders.0.temperature: this key is required"),
        ("ladders.0.temperature=[1 K, 2 K]", "a ladder varies one quantity"),
        ("ladders.0.density=2 g/cm3", "not both"),
        ("ladders.0.pressure=[]", "ladders.0.pressure: the list is empty"),
        ("ladders.0.pressure={from: 1 GPa, to: 2 GPa, step: 0 GPa}", "the range is empty"),
        ("ladders.0.pressure={from: 1 GPa, to: 2 GPa, step: -1 GPa}", "the range is empty"),
        ("ladders.0.pressure={from: 1 GPa, to: 2 GPa, step: 1 Pa}", "more than 10000 rungs"),
        ("ladders.0.after=up", "no ladder above this one is called 'up'"),
        ("ladders.0.name=../up", "ladders.0.name: it names folders"),
        ("ladders.3.name=x", "must be a position from 0 to 0"),
        ("ladders=[]", "ladders: give a list"),
        ("structure.atoms=many", "structure.atoms: must be a valid integer"),
        ("structure.file=a.xyz", "either a builder"),
        ("format=2", "reads format 1, not 2"),
        ("name", "write key=value"),
    ],
)
def test_bad_input_names_the_field(load, override, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        load(override)


def test_a_parent_that_is_not_there_lists_those_that_are(load):
    with pytest.raises(InputError, match="0 rungs of 'heat' match.*2500 K, 1 GPa"):
        load(TREE, "ladders.1.after.temperature=2100 K")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("name: a\nname: b\n", "line 2: the key 'name' is given twice"),
        ("name: a\n\tseed: 1\n", "Use spaces, not tabs"),
        ("", "the file is empty"),
        ("- a\n", "expected 'key: value' pairs"),
        ("name: &a [*a]\n", "an alias contains itself"),
        (b"name: a\n# 5 \x81\n", "line 2: not UTF-8"),
        (b"PK\x03\x04\x14\x00", "is plain text"),
        ("a:\n  b:\n\tc: 1\n", "Use spaces, not tabs"),  # c could be inside b, or beside it
        ('name: "\\U99999999"\n', "line 1: not valid YAML (a backslash names no character"),
    ],
)
def test_bad_yaml(load, text, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        load(text=text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_files_saved_on_windows(load, tiny, encoding):
    assert load(text=tiny.replace("\n", "\r\n").encode(encoding)) == load()


def test_yaml_does_not_reinterpret_text(load):
    spec = load("name=no", "seed=010", "engine.scf_tolerance=1e-5")
    assert (spec.name, spec.seed, spec.engine["scf_tolerance"]) == ("no", 10, 1e-5)


def test_mangled_files_are_read_or_refused_cleanly(load, tiny):
    rng, refused = random.Random(1), 0
    words = re.findall(r"[\w./-]+|.", tiny, re.S)
    junk = ["", "[]", "{}", "~", "-1", "0", "1e400", "[[a]]", "{a: b}", ":", "*x", "é", "1e300"]
    for _ in range(300):
        mangled = list(words)
        mangled[rng.randrange(len(words))] = rng.choice(junk)
        try:
            load(text="".join(mangled))
        except InputError:
            refused += 1
    assert 100 < refused < 300


def test_only_settings_count_as_changes(load):
    spec = load()
    stored = CampaignSpec.model_validate_json(spec.model_dump_json())
    reworded = load("description=words", "ladders.0.pressure=[10 kbar, 2000 MPa]", "seed=1")
    assert reworded.changes_from(stored) == []
    assert load("engine.xc=pbe", "ladders.0.pressure.1=3 GPa").changes_from(stored) == [
        'engine.xc: was "lda", now "pbe"',
        'engine.pseudo: was "gth-pade", now "gth-pbe"',
        "ladders.0.pressure_GPa: was [1.0, 2.0], now [1.0, 3.0]",
    ]


def test_any_name_gets_a_folder_of_its_own():
    names = ["a-b", "a b", "a/b", "..", "../a-b", "=1+1", "<b>é</b>", "-x"]
    identifiers = [campaign_id(name) for name in names]
    assert identifiers[0] == "a-b"
    assert len(set(identifiers)) == len(names)
    assert all(re.fullmatch(r"\w[\w.-]*", identifier, re.ASCII) for identifier in identifiers)


def test_the_documented_examples_are_valid(load):
    root = Path(__file__).parents[2]
    pages = (root / "docs/tutorial.md").read_text() + (root / "docs/campaign-file.md").read_text()
    examples = [x for x in re.findall(r"```yaml\n(name: .*?)```", pages, re.S) if "ladders:" in x]
    assert len(examples) >= 2
    assert all(len(plan_rungs(load(text=example))) > 2 for example in examples)
