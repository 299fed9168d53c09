"""Order parameters: their derivatives, known values, chosen settings and what a user types."""

import json
from contextlib import closing
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from aimd_flows.engines.lammps import library
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.order_parameters import (
    CELL_ONLY,
    ORDER_PARAMETERS,
    OrderParameterBlock,
    choose_settings,
    describe,
    label,
)
from aimd_flows.structures.phosphorus import p4_liquid

RADII = {"inner_A": 1.6, "outer_A": 3.2}
CASES = [
    *((name, {}) for name in sorted(CELL_ONLY)),
    ("coordination", RADII),
    ("structure_factor", {"k_per_A": 2.1, "cutoff_A": 6.0}),
    ("molecules", {"size": 4, "inner_A": 1.2, "outer_A": 3.1}),
    ("molecules", {"size": 1, "inner_A": 1.0, "outer_A": 3.2}),
    ("bond_order", RADII),
    ("bond_order", {"l": 3} | RADII),
    ("bond_order", {"l": 4.0, "inner_A": 1.0, "outer_A": 2.6}),  # atoms with under one neighbour
]
STRUCTURAL = [case for case in CASES if case[0] not in CELL_ONLY]
NAMES = sorted(ORDER_PARAMETERS.keys() - CELL_ONLY)
P4_A = 2.2 / np.sqrt(8) * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def value(name, atoms, **settings):
    return ORDER_PARAMETERS[name](atoms, **settings).value


def sheared():
    """Two elements, unwrapped, in a cell so thin that atoms are bonded to their own images."""
    rng = np.random.default_rng(3)
    cell = [[2.9, 0.2, 0.0], [1.4, 6.0, 0.3], [-0.9, 1.7, 7.0]]
    places = rng.random((6, 3)) + rng.integers(-3, 4, (6, 3))
    return Atoms("Si2O4", scaled_positions=places, cell=cell, pbc=True)


def gas(unit, spacing_A=9.0):
    return Atoms(unit.symbols, unit.positions, cell=[spacing_A] * 3, pbc=True).repeat(2)


def rattled(atoms, by_A):
    frames = [atoms.copy() for _ in range(6)]
    for seed, frame in enumerate(frames):
        frame.rattle(by_A, seed=seed)
    return frames


def scaled(frames, factor):
    return [Atoms(x.symbols, factor * x.positions, cell=factor * x.cell, pbc=True) for x in frames]


def test_every_entry_has_a_case():
    assert {name for name, _ in CASES} == set(ORDER_PARAMETERS)


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_the_gradient_matches_finite_differences(name, settings):
    atoms, step = sheared(), 1e-5

    def moved(index, by):
        other = atoms.copy()
        other.positions[index] += by
        return value(name, other, **settings)

    slopes = [(moved(x, step) - moved(x, -step)) / (2 * step) for x in np.ndindex(len(atoms), 3)]
    gradient = ORDER_PARAMETERS[name](atoms, **settings).gradient
    assert gradient.ravel() == pytest.approx(slopes, abs=1e-7)
    assert (np.abs(gradient).max() > 1e-3) == (name not in CELL_ONLY)


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_the_strain_derivative_matches_finite_differences(name, settings):
    atoms, step = sheared(), 1e-6

    def strained(i, j, by):
        other, strain = atoms.copy(), np.zeros((3, 3))
        strain[i, j] = by
        other.set_cell(atoms.cell @ (np.eye(3) + (strain + strain.T) / 2), scale_atoms=True)
        return value(name, other, **settings)

    voigt = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    slopes = [(strained(*x, step) - strained(*x, -step)) / (2 * step) for x in voigt]
    found = ORDER_PARAMETERS[name](atoms, **settings).strain_derivative
    assert found == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize(("name", "settings"), STRUCTURAL)
def test_a_wrapped_supercell_has_the_same_value(name, settings):
    large = sheared().repeat((5, 4, 2))  # enough for `molecules` to search by boxes
    large.wrap()
    assert value(name, large, **settings) == pytest.approx(value(name, sheared(), **settings))


@pytest.mark.parametrize(("name", "settings"), STRUCTURAL)
@pytest.mark.parametrize("others", [[], [[-1.9, 0.5, 0]]], ids=["last neighbour", "one of two"])
def test_value_and_forces_are_continuous_at_each_radius(name, settings, others):
    def at(r_A):
        places = [[0, 0, 0], [r_A, 0, 0], *others]
        atoms = Atoms(f"C{len(places)}", places, cell=[30] * 3, pbc=True)
        return np.concatenate([np.ravel(x) for x in ORDER_PARAMETERS[name](atoms, **settings)])

    for key in settings.keys() & {"inner_A", "outer_A", "cutoff_A"}:
        assert at(settings[key] - 1e-7) == pytest.approx(at(settings[key] + 1e-7), abs=1e-5)


@pytest.mark.parametrize(("name", "settings"), STRUCTURAL)
def test_a_gas_with_no_pairs_feels_no_force(name, settings):
    found = ORDER_PARAMETERS[name](gas(Atoms("Ar")), **settings)
    alone = {"structure_factor": 1, "molecules": 1 if settings.get("size") == 1 else 0.01}
    assert found.value == pytest.approx(alone.get(name, 0))
    assert found.gradient.shape == (8, 3)
    assert not found.gradient.any() and not found.strain_derivative.any()


@pytest.mark.parametrize(("name", "settings"), STRUCTURAL)
def test_atoms_at_one_point_give_finite_numbers(name, settings):
    atoms = sheared()
    atoms.positions[1] = atoms.positions[0]
    assert all(np.isfinite(x).all() for x in ORDER_PARAMETERS[name](atoms, **settings))


def test_log_volume():
    assert value("log_volume", gas(Atoms("Ar"), 5.0)) == pytest.approx(np.log(1000))


@pytest.mark.parametrize(
    ("lattice", "inner_A", "neighbours", "q4", "q6"),
    [
        ("fcc", 3.0, 12, 0.19094, 0.57452),
        ("bcc", 4.1, 14, 0.03637, 0.51069),
        ("sc", 4.1, 6, 0.76376, 0.35355),
    ],
)
def test_cubic_crystals_have_their_known_values(lattice, inner_A, neighbours, q4, q6):
    crystal, radii = bulk("Cu", lattice, a=4.0), {"inner_A": inner_A, "outer_A": inner_A + 0.8}
    assert value("coordination", crystal, **radii) == pytest.approx(neighbours)
    assert value("bond_order", crystal, l=4, **radii) == pytest.approx(q4, abs=2e-5)
    assert value("bond_order", crystal, **radii) == pytest.approx(q6, abs=2e-5)
    odd = ORDER_PARAMETERS["bond_order"](crystal, l=3, **radii)
    assert odd.value == pytest.approx(0, abs=1e-9)
    assert odd.gradient == pytest.approx(0, abs=1e-9)


def test_the_structure_factor_of_a_dimer_is_debyes():
    dimers = gas(Atoms("N2", [[0, 0, 0], [2, 0, 0]]))
    found = value("structure_factor", dimers, k_per_A=1.3, cutoff_A=4.0)
    assert found == pytest.approx(1 + 0.5 * np.sin(2.6) / 2.6)


@pytest.mark.parametrize(
    ("unit", "inner_A"),
    [(Atoms("P4", P4_A), 2.3), *((molecule(x), 1.3) for x in ("N2", "CO2", "CH4"))],
)
def test_a_gas_of_molecules_counts_fully_at_its_own_size_alone(unit, inner_A):
    radii = {"inner_A": inner_A, "outer_A": 1.3 * inner_A}
    assert value("molecules", gas(unit), size=len(unit), **radii) == pytest.approx(1)
    assert value("molecules", gas(unit), size=len(unit) + 2, **radii) == pytest.approx(0.04)


def test_a_network_has_no_molecules():
    assert value("molecules", bulk("Si"), size=4, inner_A=2.4, outer_A=2.9) < 1e-3


@cache
def phosphorus():
    molecular = p4_liquid(64, 1.5, "cubic", np.random.default_rng(0))
    return rattled(molecular, 0.05), rattled(bulk("P", "diamond", a=5.2, cubic=True) * 2, 0.12)


def simulated(pair_commands, density, temperature):
    """Six frames of 64 atoms. The model is in reduced units, and its unit of length is 1 Å."""
    if not library.installed():
        pytest.skip("needs LAMMPS")
    frames, side = [], 4 / density ** (1 / 3)
    with closing(library.start()) as lammps:
        lammps.commands_string(f"""
            lattice sc {density}
            region box block 0 4 0 4 0 4
            create_box 1 box
            create_atoms 1 box
            mass 1 1
            {pair_commands}
            timestep 0.008
            fix move all nve
            fix bath all langevin {2 * temperature} {temperature} 1 1
            run 1500
            fix bath all langevin {temperature} {temperature} 1 1""")
        for _ in range(6):
            lammps.command("run 200")
            places = lammps.numpy.extract_atom("x")[:64].copy()
            frames.append(Atoms("Ar64", places, cell=[side] * 3, pbc=True))
    return frames


@cache
def lennard_jones():
    model = "pair_style lj/smooth/linear 3\npair_coeff * * 1 1"
    return simulated(model, 0.02, 0.8), simulated(model, 0.73, 0.8)


def chosen(typed, dilute, dense):
    return choose_settings(OrderParameterBlock.read(typed).model_dump(mode="json"), dilute, dense)


def overlap(name, settings, fluids):
    a, b = ([value(name, frame, **settings) for frame in frames] for frames in fluids)
    return min(a) <= max(b) and min(b) <= max(a)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("fluids", [lennard_jones, phosphorus])
def test_the_chosen_settings_tell_the_fluids_apart(name, fluids):
    settings = chosen(name, *fluids())
    assert json.loads(json.dumps(settings)) == settings
    assert all(float(f"{x:.3g}") == x for x in settings.values())
    # A vapour's few bonds give about the q6 of a liquid's many.
    if (name, fluids) != ("bond_order", lennard_jones):
        assert not overlap(name, settings, fluids())
    assert all(f"{x:g}" in describe(name, settings) for x in settings.values())


def test_the_radii_surround_the_first_minimum():
    settings = chosen("coordination", *lennard_jones())
    assert 1.25 < settings["inner_A"] < 1.55 < settings["outer_A"] < 1.9


def test_the_radii_lie_between_the_two_shells_of_a_core_softened_liquid(tmp_path):
    r = np.linspace(0.6, 4, 1000)
    u = r**-20 + 4.56 / (1 + np.exp(6.33 * (r - 1.36))) - 1 / (1 + np.exp(3.57 * (r - 2.36)))
    rows = np.column_stack([np.arange(len(r)) + 1, r, u, -np.gradient(u, r)])
    np.savetxt(tmp_path / "u", rows, "%d %g %g %g", header=f"U\nN {len(r)}\n", comments="")
    model = f'pair_style table linear 1000\npair_coeff * * "{tmp_path / "u"}" U 4'
    fluids = simulated(model, 0.28, 0.17), simulated(model, 0.44, 0.17)
    settings = chosen("coordination", *fluids)
    assert 1.05 < settings["inner_A"] < settings["outer_A"] < 1.65
    assert not overlap("coordination", settings, fluids)


def test_phosphorus_has_molecules_of_four():
    settings = chosen("molecules", *phosphorus())
    molecular, network = (value("molecules", x[0], **settings) for x in phosphorus())
    assert settings["size"] == 4
    assert molecular > 0.9 and network < 0.02


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("factor", [0.1, 10])
def test_the_choice_has_no_length_of_its_own(name, factor):
    powers = {"k_per_A": -1, "size": 0, "l": 0}
    plain = chosen(name, *phosphorus())
    expected = {key: x * factor ** powers.get(key, 1) for key, x in plain.items()}
    assert chosen(name, *(scaled(x, factor) for x in phosphorus())) == pytest.approx(expected)


def test_what_the_user_gave_is_kept():
    def of(**typed):
        return chosen(typed, *phosphorus())

    assert of(name="coordination", inner="2.3456 A") == {"inner_A": 2.3456, "outer_A": 2.99}
    assert of(name="bond_order", outer="2.8 A", l=3) == {"l": 3, "inner_A": 2.2, "outer_A": 2.8}
    assert of(name="structure_factor", k="1.4 1/A")["k_per_A"] == 1.4
    assert of(name="molecules", size=2)["size"] == 2


def test_frames_that_cannot_tell_a_setting_say_what_to_give():
    molecular, network = phosphorus()
    with pytest.raises(RunError, match=r"order_parameter\.k: .*Give k"):
        chosen("structure_factor", network[:3], network[2::-1])
    with pytest.raises(RunError, match="few separate molecules.*Use coordination"):
        chosen("molecules", network, network)
    with pytest.raises(RunError, match=r"order_parameter\.outer: 35 A is too far"):
        chosen({"name": "coordination", "outer": "3.5 nm"}, molecular, network)
    with pytest.raises(RunError, match="two frames"):
        chosen("coordination", molecular[:1], network)


def test_rings_are_too_wide_to_count_as_molecules():
    angles = np.pi / 4 * np.arange(8)
    ring = Atoms("S8", 2.7 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(8)]))
    with pytest.raises(RunError, match="two bonds across"):
        chosen("molecules", rattled(gas(ring, 12), 0.03), rattled(gas(ring, 10), 0.03))


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        ("Density", {"name": "density"}),
        ("Structure Factor", {"name": "structure_factor"}),
        ({"name": "BOND-ORDER", "l": 4, "inner": None}, {"name": "bond_order", "l": 4}),
        ({"name": "molecules", "size": "4"}, {"name": "molecules", "size": 4}),
        (
            {"name": "coordination", "inner": "2.3 A", "outer": "0.35 nm"},
            {"name": "coordination", "inner_A": 2.3, "outer_A": 3.5},
        ),
        *(
            ({"name": "structure_factor", "k": k}, {"name": "structure_factor", "k_per_A": 1.41})
            for k in ("1.41 1/A", "1.41/Å", "1.41 Å⁻¹", "1.41 A^-1", "14.1 1/nm")
        ),
    ],
)
def test_what_a_user_types_is_stored_in_units(typed, stored):
    block = OrderParameterBlock.read(typed)
    assert block.model_dump(mode="json", exclude_none=True) == stored
    assert label(block.name)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("coordinaton", r"\.name: .*Did you mean 'coordination'"),
        ({"size": 4}, r"\.name: this key is required"),
        (["density"], ": expected 'key: value' pairs"),
        ({"name": "molecules", "sise": 4}, ": unknown key 'sise'. Did you mean 'size'"),
        ({"name": "coordination", "size": 4}, r"\.size: .*Remove it. It takes inner, outer"),
        ({"name": "density", "k": "1 1/A"}, r"\.k: .*It takes no keys"),
        ({"name": "coordination", "inner": 2.3}, r"\.inner: 2.3 needs a unit"),
        ({"name": "coordination", "inner": "-1 A"}, r"\.inner: must be more than zero"),
        ({"name": "coordination", "inner": "3 A", "outer": "3 A"}, r"\.outer: must be more than"),
        ({"name": "structure_factor", "k": "1.4 A"}, r"\.k: 'A' is not a unit of wavenumber"),
        *(({"name": "molecules", "size": x}, r"\.size: give a whole") for x in (0, 2.5, True, 99)),
        ({"name": "bond_order", "l": 13}, r"\.l: give a whole number from 1 to 12"),
    ],
)
def test_a_refusal_names_the_field_and_the_fix(typed, message):
    with pytest.raises(InputError, match=f"^order_parameter{message}"):
        OrderParameterBlock.read(typed, "order_parameter")


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_every_entry_has_words(name, settings):
    assert label(name) and describe(name, settings).startswith("the ")
