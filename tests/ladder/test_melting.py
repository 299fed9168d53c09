"""Heating and cooling a model metal, whose enthalpies are straight lines."""

import pytest

from aimd_flows.studies.ladder.diagram.phase_diagram import phase_diagram
from aimd_flows.studies.ladder.figures import phases
from aimd_flows.studies.ladder.figures.along import along_ladders
from aimd_flows.studies.ladder.lines.search import decide
from aimd_flows.studies.ladder.lines.states import State
from aimd_flows.studies.ladder.lines.tree import final_state, lines_of
from aimd_flows.studies.ladder.pages.transitions import diagram_text, verdicts_text
from aimd_flows.studies.ladder.results.transitions import Findings
from aimd_flows.studies.ladder.verdicts.classify import verdict_records

HEAT, COOL = range(800, 2001, 200), range(1800, 599, -200)
# The phase and lattice, and at 0 K the enthalpy and density.
PHASES = {
    "fcc": ("crystal", "fcc", 0.0, 9.0),
    "bcc": ("crystal", "bcc", 0.04, 8.95),
    "unnamed": ("crystal", None, 0.0, 9.0),
    "another unnamed": ("crystal", None, 0.04, 8.95),
    "glass": ("amorphous solid", None, 0.08, 8.7),
    "liquid": ("liquid", None, 0.1, 8.6),
    "disordered": (None, None, 0.1, 8.6),
}


def latent_heat(kelvin):
    return 0.1 + 2e-5 * kelvin


def rung(phase, kelvin, ladder="heat", replica=1, parent=None, **changes):
    matter, lattice, enthalpy, density = PHASES[phase]
    heat_capacity = 2.8e-4 if matter == "crystal" else 3e-4
    return {
        "rung": f"{ladder}_{kelvin}K_r{replica}",
        "ladder": ladder,
        "replica": replica,
        "parent": parent,
        "role": None,
        "ensemble": "npt",
        "production_ps": 20,
        "too_short": False,
        "warnings": [],
        "transition": None,
        "temperature_K": kelvin,
        "pressure_GPa": 0.0,
        "density_g_cm3": density - 6e-4 * kelvin,
        "density_error_g_cm3": 0.005,
        "enthalpy_eV_per_atom": enthalpy + heat_capacity * kelvin,
        "enthalpy_error_eV_per_atom": 0.001,
        "matter": matter,
        "lattice": lattice,
        "crystallinity": 0.7 if matter == "crystal" else 0.03,
        "model": "a model",
    } | changes


def cycle(first="fcc", last="fcc", melts=1700, freezes=900, replica=1):
    rows = [rung("liquid" if melts < T else first, T, "heat", replica) for T in HEAT]
    for kelvin in COOL:
        phase = first if melts > HEAT[-1] else "liquid" if kelvin > freezes else last
        rows.append(rung(phase, kelvin, "cool", replica, rows[-1]["rung"]))
    return rows


def judged(rows, searches=None):
    return verdict_records(lines_of(rows, searches or {}), {"theory": None})


def test_melting_is_called_melting_and_has_its_latent_heat():
    (found,) = judged(cycle())
    assert (found["verdict"], found["headline"]) == ("solidification", "melting")
    assert found["latent_heat_at"] == {"temperature_K": 1400}
    assert found["latent_heat_eV_per_atom"] == pytest.approx(latent_heat(1400))
    assert found["latent_heat_error_eV_per_atom"] == pytest.approx(0.001 * 2**0.5)
    text = verdicts_text([found])
    assert "MELTING" in text and "solidification" not in text.lower()
    assert "latent heat: 0.1280 ± 0.0014 eV/atom" in text and "model: a model" in text


@pytest.mark.parametrize("elements", [["Cu"], ["Ge", "O"]])
def test_a_compounds_coordination_is_said_to_be_over_all_elements(elements):
    counted = {"elements": elements, "coordination": 2.667, "coordination_error": 0.001}
    lines = lines_of([row | counted for row in cycle()], {})
    findings = Findings.of(lines, {"theory": None})
    _, structure = along_ladders(findings, {}, elements)
    for text in (verdicts_text(findings.verdicts), structure.panels[-1].y.label):
        assert "oordination" in text and ("all elements" in text) is (len(elements) > 1)


def test_with_no_way_back_the_latent_heat_leaves_out_the_heating():
    (found,) = judged(cycle()[: len(HEAT)])
    assert found["latent_heat_eV_per_atom"] == pytest.approx(latent_heat(1700))
    assert found["coexistence_between"] == {"temperature_K": [None, 1800]}
    (two_rungs,) = judged([rung("fcc", 1600), rung("liquid", 1800)])
    assert (two_rungs["kind"], two_rungs["latent_heat_eV_per_atom"]) == ("melting", None)


def test_freezing_has_the_same_latent_heat():
    (found,) = judged([rung("liquid" if T > 900 else "fcc", T) for T in COOL])
    assert found["headline"] == "freezing"
    assert found["latent_heat_eV_per_atom"] == pytest.approx(latent_heat(900))
    assert found["coexistence_between"] == {"temperature_K": [800, None]}


@pytest.mark.parametrize(
    ("first", "last", "reverts", "kind", "lowest"),
    [
        ("fcc", "fcc", True, "freezing", 800),
        ("fcc", "bcc", False, "freezing", 800),
        ("unnamed", "unnamed", True, "freezing", 800),
        ("unnamed", "another unnamed", False, "freezing", 800),
        ("fcc", "glass", False, "glass", None),
    ],
)
def test_only_the_first_phase_counts_as_reverting(first, last, reverts, kind, lowest):
    (found,) = judged(cycle(first, last))
    assert found["hysteresis"]["reverts"] is reverts
    assert ("has reverted" in verdicts_text([found])) is reverts
    assert found["reverse_limit"]["kind"] == kind
    assert found["reverse_limit"]["bracket"] == {"temperature_K": [800, 1000]}
    assert found["coexistence_between"] == {"temperature_K": [lowest, 1800]}


def test_two_phases_at_one_state_point_are_told_in_their_order():
    rows = [rung("fcc", T) for T in (1200, 1400, 1600)]
    (found,) = judged([*rows, rung("liquid", 1600, rung="prolonged"), rung("liquid", 1800)])
    assert "At 1600 K it is first an fcc crystal, and then a liquid." in found["evidence"]


def test_a_diagram_has_both_limits_as_brackets():
    study = Findings.of(lines_of(cycle(last="bcc"), {}), {})
    text = diagram_text({"theory": None} | study.diagram)
    for words in ("1600 to 1800 K", "800 to 1000 K", "between the two limits, 800 and 1800 K"):
        assert words in text
    assert "solidification" not in text and "1800 ±" not in text
    traces = {trace.label: trace for trace in phases.phase_diagram(study, ["Cu"]).traces}
    assert traces["melting: stability limit"].y_range == [[1600, 1800]]
    assert traces["freezing: stability limit on the reverse sweep"].y_range == [[800, 1000]]
    assert traces["fcc crystal"].marker != traces["bcc crystal"].marker


def test_a_replica_that_never_melted_is_in_the_headline_and_is_no_way_back():
    lines = lines_of(cycle(melts=2100) + cycle(replica=2), {})
    (found,) = verdict_records(lines, {})
    assert found["headline"] == "melting, in only 1 of 2 runs"
    assert found["hysteresis"]["persists_to"] == {"temperature_K": 1000}
    assert "in only 1 of 2 runs" in diagram_text({"theory": None} | phase_diagram(lines))


def test_a_replica_that_has_not_got_that_far_is_not_counted():
    (found,) = judged(cycle() + cycle(replica=2)[:3])
    assert (found["headline"], found["runs"]) == ("melting", {"changed": 1, "total": 1})


def test_the_replica_that_freezes_soonest_gives_the_limit():
    (found,) = judged(cycle() + cycle(freezes=1100, replica=2))
    assert found["coexistence_between"] == {"temperature_K": [1000, 1800]}


@pytest.mark.parametrize("rising", [True, False])
@pytest.mark.parametrize("other", ["disordered", "glass", "bcc"])
def test_a_change_of_symmetry_is_never_a_crossover(other, rising):
    """The density alone would be called one: it falls over three rungs."""
    shares = dict(zip(HEAT, (0, 0, 0, 0.5, 1, 1, 1), strict=True))
    smooth = {T: {"density_g_cm3": 9 - 6e-4 * T - 0.4 * shares[T]} for T in HEAT}
    blank = {"enthalpy_eV_per_atom": None}
    rows = [rung("fcc" if T < 1300 else other, T, **smooth[T], **blank) for T in HEAT]
    (found,) = judged(rows if rising else rows[::-1])
    assert found["verdict"] == "inconclusive"
    assert ("frame_interval" in found["next"]) == (other == "disordered")
    unknown = {"matter": None, "lattice": None, "crystallinity": None}
    rounded = [
        9 - 6e-4 * T - 0.4 * x for T, x in zip(HEAT, (0, 0, 0.15, 0.5, 0.85, 1, 1), strict=True)
    ]
    (found,) = judged(
        [r | unknown | {"density_g_cm3": x} for r, x in zip(rows, rounded, strict=True)]
    )
    assert found["verdict"] == "crossover" and "not ruled out" in " ".join(found["evidence"])


def test_a_crystal_ends_where_its_bragg_peaks_do():
    names = ["fcc"] * 3 + ["disordered"] * 2 + ["liquid"] * 2
    (found,) = judged([rung(name, T) for name, T in zip(names, HEAT, strict=True)])
    assert (found["kind"], found["bracket"]) == ("melting", {"temperature_K": [1200, 1400]})


def test_a_search_closes_in_on_lost_order_but_replays_older_states_as_before(load):
    ladder = load(
        "ladders.0.pressure=0 GPa",
        "ladders.0.temperature={from: 800 K, to: 2000 K, step: 200 K}",
        "ladders.0.search=true",
    ).ladders[0]
    noisy = {"density_error_g_cm3": 0.5, "enthalpy_error_eV_per_atom": 0.1}
    seen = [final_state(rung("fcc" if T < 1300 else "disordered", T, **noisy)) for T in HEAT[:4]]
    assert decide(ladder, seen).move[:2] == ("prolong", 1400)  # it may have melted late
    assert decide(ladder, [*seen, seen[-1]]).move[:2] == ("prolong", 1200)
    older = [State(name=x.name, values=x.values, matter=x.matter) for x in seen]
    assert decide(ladder, older).move[:2] == ("climb", 1600)


def test_a_signal_that_was_analysed_otherwise_is_left_out():
    def liquid(kelvin, radius, told=True):
        count = {"coordination": 12.0 if radius == 3.4 else 18.0, "coordination_error": 0.01}
        settings = {"coordination": f"within {radius} Å"} if told else {}
        return rung("liquid", kelvin, analysed_with=settings, **count)

    radii = dict.fromkeys(HEAT, 3.4) | {2000: 4.5}
    assert judged([liquid(T, radii[T], told=False) for T in HEAT])[0]["verdict"] == "crossover"
    (found,) = judged([liquid(T, radii[T]) for T in HEAT])
    assert found["verdict"] == "none"
    assert "heat_2000K_r1 (within 4.5 Å)" in " ".join(found["evidence"])


def test_a_first_minimum_that_hops_to_another_shell_is_pointed_out():
    counts = {T: (18.0, 4.5) if T > 1300 else (12.0, 3.4) for T in HEAT}
    rows = [
        rung("liquid", T, coordination=count, coordination_error=0.01, coordination_radius_A=radius)
        for T, (count, radius) in counts.items()
    ]
    (found,) = judged(rows)
    assert "within 3.40 Å before and 4.50 Å after" in " ".join(found["evidence"])


@pytest.fixture(scope="module")
def collapse():
    """A search like geo2-quartz: one replica holds at 7 GPa, and one product is oddly dense."""
    steps = [
        *(("climb", pressure, 0) for pressure in (0, 2, 4, 6)),
        *[("climb", 8, 1), ("prolong", 6, 0), ("bisect", 7.2, 1.15), ("bisect", 6.8, 0)],
        *[("bisect", 7, 1), ("replica", 6.8, 0), ("repeat", 7, 0)],
        *(("back", pressure, 1) for pressure in (6, 4, 2, 0)),
    ]
    rows = []
    for number, (role, pressure, collapsed) in enumerate(steps):
        own = {"rung": f"{role}_{number}", "role": role, "pressure_GPa": pressure}
        own["density_g_cm3"] = 4.6 + 0.04 * pressure + collapsed
        own["enthalpy_eV_per_atom"] = 0.07 * pressure - 0.05 * collapsed
        rows.append(rung("unnamed", 300, parent="bisect_8" if role == "back" else None, **own))
    search = {"direction": 1, "set_aside": ["repeat_10"], "replicas": [False]}
    search |= {"rung": None, "reason": "It has ended."}
    return rows, Findings.of(lines_of(rows, {("heat", 1): search}), {})


def test_two_crystals_are_told_apart_and_the_bar_spans_the_bracket(collapse):
    _, study = collapse
    assert study.verdicts[0]["headline"] == "first-order, solid-solid, in only 1 of 2 runs"
    traces = {trace.label: trace for trace in phases.phase_diagram(study, ["Ge", "O"]).traces}
    assert traces["solid-solid: stability limit"].bars("x") == [[pytest.approx(0.2)], [0]]
    assert set(traces["crystal 1"].x) == {0, 2, 4, 6, 6.8, 7}
    assert set(traces["crystal 2"].x) == {0, 2, 4, 6, 7, 7.2, 8}
    assert traces["crystal 1"].marker != traces["crystal 2"].marker


def test_an_equation_of_state_has_every_rung_and_joins_no_odd_one(collapse):
    rows, study = collapse
    figure = next(along_ladders(study, {x["rung"]: {"id": x["rung"]} for x in rows}, ["Ge", "O"]))
    assert {name for trace in figure.traces for name in trace.ids} == {x["rung"] for x in rows}
    joined = {name for trace in figure.traces if trace.dash for name in trace.ids}
    assert joined.isdisjoint({"bisect_6", "repeat_10"}) and {"bisect_8", "climb_4"} < joined
    assert "bisect_6: It is denser than climb_4" in figure.warnings[0]
    assert "repeat_10: This replica kept the old phase" in figure.warnings[1]
    assert study.diagram["equations_of_state"][1]["murnaghan"]["reduced_chi_square"] < 0.1


@pytest.mark.parametrize(("defects", "reverts"), [(0.0, True), (0.02, True), (0.08, False)])
def test_a_crystal_that_froze_below_the_first_rung_is_compared_with_the_trend(defects, reverts):
    rows = cycle(last="unnamed", freezes=700)
    rows[-1]["enthalpy_eV_per_atom"] += defects
    (found,) = judged(rows)
    assert found["hysteresis"]["reverts"] is reverts
    assert found["reverse_limit"]["temperature_K"] == 600
    # The line through three rungs of error 0.001 is carried one step back.
    assert ("by 0.0800 ± 0.0019 eV/atom" in verdicts_text([found])) is not reverts


def test_rungs_at_fixed_volume_with_no_pressure_get_no_verdict():
    no_stress = {"ensemble": "nvt", "density_g_cm3": 8.0, "pressure_GPa": None}
    rows = [rung("fcc", T, "isochore", **no_stress) for T in HEAT]
    assert judged(rows) == []
    assert [found["headline"] for found in judged([*cycle(), *rows])] == ["melting"]
