"""The search on two-state liquids whose limits of stability are known."""

import numpy as np
import pytest

from aimd_flows.studies.ladder.lines.search import decide
from aimd_flows.studies.ladder.lines.states import state_from

SEARCH = """\
name: search
structure: {builder: p4-liquid, atoms: 4}
ladders:
  - temperature: 1500 K
    pressure: {from: 0 GPa, to: 12 GPa, step: 1.5 GPa}
    search: {resolution: 0.1 GPa}
"""


def explore(ladder, measure):
    """`measure(move, parent's state)` gives a row. Returns the last decision and every step."""
    seen, moves = {}, []
    while (decision := decide(ladder, list(seen.values()))).move:
        assert len(moves) < 100
        moves.append(move := decision.move)
        name, row = f"rung {len(moves)}", measure(move, seen.get(move.parent))
        row = ladder.point_at(move.value).model_dump(exclude_none=True) | row
        seen[name] = state_from(row, name, ladder.ensemble, changing=row.get("changing", False))
    return decision, moves


def liquid(transforms, reverts=lambda move: False, seed=0):
    rng = np.random.default_rng(seed)

    def measure(move, parent):
        was_dense = parent is not None and parent.at("p4_fraction") < 0.5
        dense = not reverts(move) if was_dense else transforms(move)
        return {
            "density_g_cm3": 1.5
            + 0.01 * abs(move.value) ** 0.5
            + 0.4 * dense
            + rng.normal(0, 0.005),
            "density_error_g_cm3": 0.005,
            "p4_fraction": 1.0 - dense,
            "p4_fraction_error": 0.01,
        }

    return measure


def test_the_search_brackets_in_half_the_rungs_of_a_uniform_ladder(load):
    ladder, shares = load(text=SEARCH).ladders[0], []
    for seed, limit in enumerate(np.arange(3.55, 12, 0.2)):
        end, moves = explore(ladder, liquid(lambda move, x=limit: move.value > x, seed=seed))
        assert f"between {limit - 0.05:g} GPa and {limit + 0.05:g} GPa" in end.reason
        assert "ended at 0 GPa, where the ladder begins" in end.reason
        assert end.replicas == [True]
        # Against one that only climbs, and stops at the first rung that transforms.
        shares.append(len(moves) / (limit / 0.1 + 1.5))
    print(f"{min(shares):.2f} to {max(shares):.2f} of its rungs")
    assert max(shares) <= 0.5


def test_the_order_of_a_search(load):
    ladder = load(text=SEARCH).ladders[0]
    end, moves = explore(
        ladder, liquid(lambda move: move.value > 3.95, lambda move: move.value < 2)
    )
    assert [(move.role, move.value, move.parent) for move in moves] == [
        *[("climb", 0, None), ("climb", 1.5, "rung 1"), ("climb", 3, "rung 2")],
        *[("climb", 4.5, "rung 3"), ("prolong", 3, "rung 3"), ("bisect", 3.7, "rung 5")],
        *[("bisect", 4.1, "rung 6"), ("bisect", 3.9, "rung 6"), ("bisect", 4.0, "rung 8")],
        *[("replica", 3.9, "rung 8"), ("repeat", 4.0, "rung 10")],
        *[("back", 3, "rung 9"), ("back", 1.5, "rung 12")],
    ]
    assert "ended at 1.5 GPa, which looked like the old phase" in end.reason


@pytest.mark.parametrize("role", ["prolong", "replica"])
def test_it_steps_back_when_a_parent_transforms_in_time(load, role):
    def transforms(move):
        return move.value > (4.25 if move.role == role else 4.85)

    end, moves = explore(load(text=SEARCH).ladders[0], liquid(transforms))
    bracket = "4.4 GPa and 4.5 GPa" if role == "prolong" else "4.2 GPa and 4.3 GPa"
    assert bracket in end.reason
    assert {moves[int(name.split()[1]) - 1].value for name in end.set_aside} >= {4.5}


def test_it_says_when_even_the_first_rung_transforms(load):
    measure = liquid(lambda move: move.value > 1 or move.role == "prolong")
    assert "Start further back" in explore(load(text=SEARCH).ladders[0], measure)[0].reason


def test_a_change_that_has_not_ended_is_run_on(load):
    plain = liquid(lambda move: move.value > 5.95)

    def measure(move, parent):
        if (move.role, move.value) == ("climb", 6):
            return plain(move._replace(value=5), parent) | {"changing": True}
        return plain(move, parent)

    end, moves = explore(load(text=SEARCH).ladders[0], measure)
    assert moves[5][:3] == ("prolong", 6, "rung 5")
    assert "5.9 GPa and 6 GPa" in end.reason


def test_a_crossover_dissolves_and_the_climb_goes_on(load):
    def measure(move, parent):
        s = 1 / (1 + np.exp(-(move.value - 5.2) / 0.3))
        errors = {"density_error_g_cm3": 0.005, "p4_fraction_error": 0.01}
        return {"density_g_cm3": 1.5 + 0.02 * move.value + 0.4 * s, "p4_fraction": 1 - s} | errors

    end, moves = explore(load(text=SEARCH).ladders[0], measure)
    assert "ended at 12 GPa with no abrupt change" in end.reason
    assert any("gradual" in move.reason for move in moves)


def test_a_search_down_in_temperature(load):
    ladder = load(
        "ladders.0.pressure=1 GPa",
        "ladders.0.temperature={from: 3000 K, to: 1000 K, step: 400 K}",
        "ladders.0.search.resolution=50 K",
        text=SEARCH,
    ).ladders[0]
    end, _ = explore(ladder, liquid(lambda move: move.value < 1930))
    assert "between 1950 K and 1900 K" in end.reason


def test_a_search_in_density_resolves_the_turns_of_a_loop(load, models):
    ladder = load(
        "ladders.0.pressure=",
        "ladders.0.density={from: 0.2 g/cm3, to: 2 g/cm3, step: 0.2 g/cm3}",
        "ladders.0.search.resolution=0.05 g/cm3",
        text=SEARCH,
    ).ladders[0]

    def measure(move, parent):
        return {
            "pressure_GPa": models.van_der_waals(move.value, 0.9),
            "pressure_error_GPa": 0.002,
            "enthalpy_eV_per_atom": -0.3 * move.value,
            "enthalpy_error_eV_per_atom": 0.002,
        }

    end, moves = explore(ladder, measure)
    assert "from 0.65 g/cm3 to 1.4 g/cm3" in end.reason  # the spinodals are at 0.654 and 1.392
    assert len(moves) <= 37 / 2


@pytest.mark.parametrize("stays_mixed", [False, True])
def test_a_rung_that_is_still_losing_its_molecules_is_run_on(load, stays_mixed):
    sharp = liquid(lambda move: move.value > 4)

    def measure(move, parent):
        if (move.role, move.value) == ("climb", 4.5) or (move.role == "prolong" and stays_mixed):
            wide = {"density_error_g_cm3": 0.16, "p4_fraction_error": 0.2}
            return {"density_g_cm3": 1.75, "p4_fraction": 0.4} | wide
        return sharp(move, parent)

    end, moves = explore(load(text=SEARCH).ladders[0], measure)
    assert [(move.role, move.value) for move in moves[3:5]] == [("climb", 4.5), ("prolong", 4.5)]
    assert moves[5].value != 4.5 and end.set_aside[0] == "rung 4"
    assert ("between 4 GPa and 4.1 GPa" in end.reason) == (not stays_mixed)


def test_a_noisy_rung_that_has_lost_its_molecules_does_not_dissolve_the_jump(load):
    sharp = liquid(lambda move: move.value > 3.55)

    def measure(move, parent):
        noisy = move.role == "bisect" and move.value > 3.55
        return sharp(move, parent) | ({"density_error_g_cm3": 0.3} if noisy else {})

    end, _ = explore(load(text=SEARCH).ladders[0], measure)
    assert "between 3.5 GPa and 3.6 GPa" in end.reason
