"""The readers, on files that CPMD 4.3 wrote. Where it can, CPMD's own summary is the reference."""

import numpy as np
import pytest
from ase import units

from aimd_flows.engines.cpmd import outputs
from aimd_flows.engines.cpmd.finished import find_md_input, read_own_run
from aimd_flows.engines.cpmd.records import RecordFile
from aimd_flows.errors import InputError


def read(folder):
    return read_own_run(folder, find_md_input(folder, None)[1])


def lines(path):
    return path.read_text().splitlines(keepends=True)


def test_a_wavefunction_output_gives_its_last_energy_and_the_forces_in_geometry(recorded):
    folder = recorded("wavefunction")
    text = (folder / "cpmd.out").read_text()
    assert outputs.converged(text)
    assert outputs.total_energy_Ha(text) == -52.37818691
    assert outputs.quantum_kinetic_energy_Ha(text) == 19.21789313
    assert outputs.pressure_tensor_kbar(text)[1] == pytest.approx([-12.6801438, 14.55, 1.389], 1e-4)
    forces = np.loadtxt(folder / "GEOMETRY")[:8, 3:]
    assert outputs.forces_au(text) == pytest.approx(forces, abs=1e-5)


def test_levels_printed_twice_count_once(recorded):
    levels = outputs.levels_eV((recorded("kohn-sham-levels") / "cpmd.out").read_text())
    assert len(levels) == 32
    assert levels[[0, 19, 20]].tolist() == [-12.6235169, 1.3682101, 4.2140655]


def test_levels_end_before_the_first_that_did_not_converge(recorded):
    levels = outputs.levels_eV((recorded("free-energy") / "levels.out").read_text())
    assert (len(levels), levels[-1]) == (14, 18.2748983)


def test_a_step_that_used_up_its_iterations_is_not_converged(recorded):
    text = (recorded("bo-nvt") / "cpmd.out").read_text()
    assert outputs.converged(text)
    limit = "ITERATIONS FOR SC:"
    assert not outputs.converged(text.replace(limit, f"{limit} 5 STEPS, NOT"))


@pytest.mark.parametrize(
    ("name", "steps", "frames", "temperature_K", "energy_Ha"),
    [("bo-nvt", 10, 10, 1269.22, -52.376874), ("cp-npt-continued", 120, 12, 1442.27, -52.376841)],
)
def test_means_are_those_that_cpmd_printed(recorded, name, steps, frames, temperature_K, energy_Ha):
    run = read(recorded(name))
    assert run.files.steps.tolist() == list(range(1, steps + 1))
    assert len(list(run.files.frames())) == frames
    assert run.columns["temperature_K"].mean() == pytest.approx(temperature_K, abs=0.01)
    mean_Ha = run.columns["potential_energy_eV"].mean() / units.Hartree
    assert mean_Ha == pytest.approx(energy_Ha, abs=1e-6)


@pytest.mark.parametrize("name", ["bo-nvt", "free-energy"])
def test_frames_obey_newton_in_ases_units(recorded, name):
    run = read(recorded(name))
    before, now, after = [frame for _, frame in run.files.frames()][:3]
    dt = run.timestep_fs * units.fs
    velocities = (after.positions - before.positions) / (2 * dt)
    assert now.get_velocities() == pytest.approx(velocities, abs=0.02 * abs(velocities).max())
    forces = (after.get_momenta() - before.get_momenta()) / (2 * dt)
    assert now.get_forces() == pytest.approx(forces, abs=0.1 * abs(forces).max())
    assert now.get_kinetic_energy() == pytest.approx(run.columns["kinetic_energy_eV"][1], rel=1e-3)
    assert np.ptp(run.columns["conserved_energy_eV"]) < 0.01


def test_the_pressure_is_the_frames_virial_plus_nkt(recorded):
    run = read(recorded("bo-nvt"))
    for step, frame in run.files.frames():
        kT = units.kB * run.columns["temperature_K"][step - 1]
        pressure = 8 * kT / frame.cell.volume - frame.get_stress()[:3].mean()
        assert run.columns["pressure_GPa"][step - 1] == pytest.approx(
            pressure / units.GPa, abs=1e-3
        )


def test_rarely_sampled_columns_are_nan_in_between(recorded):
    columns = read(recorded("cp-npt-continued")).columns
    assert np.flatnonzero(~np.isnan(columns["pressure_GPa"])).tolist() == list(range(0, 120, 10))
    assert np.isnan(columns["volume_A3"][111:]).all()
    assert columns["density_g_cm3"][0] == pytest.approx(1.56, abs=1e-4)


def test_steps_repeated_after_a_crash_count_once_and_the_later_win(recorded):
    folder = recorded("cp-npt-continued")
    whole = read(folder)
    frames, energies = list(whole.files.frames()), lines(folder / "ENERGIES")
    lost = [line.replace("-52.3", "-99.3") for line in energies[61:75]]
    (folder / "ENERGIES").write_text("".join(energies[:60] + lost + energies[60:]))
    for name, kept, ahead in [("TRAJECTORY", 48, 17), ("STRESS", 24, 8), ("CELL", 24, 6)]:
        old = lines(folder / name)
        (folder / name).write_text("".join(old[: kept + ahead] + old[kept:]))
    run = read(folder)
    for name, column in whole.columns.items():
        np.testing.assert_array_equal(run.columns[name], column)
    assert list(run.files.frames()) == frames


@pytest.mark.parametrize("name", ["ENERGIES", "FTRAJECTORY", "STRESS"])
@pytest.mark.parametrize("cut", [1, 4, 30])
def test_a_cut_last_line_drops_its_step_and_nothing_else(recorded, name, cut):
    folder = recorded("bo-nvt")
    whole = read(folder)
    (folder / name).write_bytes((folder / name).read_bytes()[:-cut])
    run = read(folder)
    assert len(run.files.steps) == 10 - (name == "ENERGIES")
    assert len(list(run.files.frames())) == 10 - (name != "STRESS")
    pressures = run.columns["pressure_GPa"]
    assert pressures[:9].tolist() == whole.columns["pressure_GPa"][:9].tolist()
    assert name != "STRESS" or np.isnan(pressures[9])


def test_a_continuation_that_counts_from_one_again_follows_on(recorded):
    folder = recorded("bo-nvt")
    whole = read(folder)
    for name in ("ENERGIES", "TRAJECTORY", "FTRAJECTORY"):
        renumber(folder / name, 7)
    (folder / "STRESS").unlink()
    run = read(folder)
    assert run.columns["temperature_K"].tolist() == whole.columns["temperature_K"].tolist()
    assert list(run.files.frames()) == list(whole.files.frames())


def test_a_run_begun_again_from_the_start_replaces_the_first_try(recorded):
    folder = recorded("bo-nvt")
    for name, first_try in [("ENERGIES", 4), ("FTRAJECTORY", 32), ("STRESS", 16)]:
        old = lines(folder / name)
        (folder / name).write_text("".join(old[:first_try] + old))
    assert read(folder).files.steps.tolist() == list(range(1, 11))


def test_an_overflowed_number_is_named(recorded):
    path = recorded("bo-nvt") / "ENERGIES"
    path.write_text(path.read_text().replace("1540.231", "********"))
    file = RecordFile(path, 1)
    with pytest.raises(InputError, match=r"ENERGIES: the record at '3 .*blown up"):
        list(file.read(file.epochs[0].offsets))


def test_inputs_at_different_state_points_are_not_averaged_together(recorded):
    folder = recorded("cp-npt-continued")
    (folder / "hot.inp").write_text((folder / "cpmd.inp").read_text().replace("1500 ", "2500 "))
    with pytest.raises(InputError, match="hot.inp differ.*--input"):
        find_md_input(folder, None)
    assert find_md_input(folder, folder / "hot.inp")[1].temperature_K == 2500


def test_a_highest_level_that_stalled_is_dropped_and_the_rest_kept(recorded):
    text = (recorded("stalled-root") / "end-of.out").read_text()
    levels = outputs.levels_eV(text)
    assert outputs.converged(text) and (len(levels), levels[-1]) == (31, 7.2223794)


def renumber(path, from_step):
    """As if the run had been continued without RESTART ACCUMULATORS."""
    old = [(line, line.split()[0]) for line in lines(path)]
    new = [x.replace(n, f"{(int(n) - 1) % (from_step - 1) + 1:{len(n)}}", 1) for x, n in old]
    path.write_text("".join(new))


def test_one_step_that_matches_an_earlier_one_is_no_repeat(recorded):
    folder = recorded("bo-nvt")
    energies = lines(folder / "ENERGIES")
    energies[6] = energies[6][:10] + energies[2][10:]
    (folder / "ENERGIES").write_text("".join(energies))
    renumber(folder / "ENERGIES", 7)
    assert read(folder).files.steps.tolist() == list(range(1, 11))


def test_stress_from_only_the_last_run_goes_with_that_run(recorded):
    folder = recorded("bo-nvt")
    for name in ("ENERGIES", "TRAJECTORY", "FTRAJECTORY"):
        renumber(folder / name, 7)
    (folder / "STRESS").write_text("".join(lines(folder / "STRESS")[:16]))
    run = read(folder)
    assert np.flatnonzero(np.isfinite(run.columns["pressure_GPa"])).tolist() == [6, 7, 8, 9]
    assert "STRESS holds fewer runs" in run.notes[0]


def test_two_kinds_of_dynamics_in_one_file_are_refused(recorded):
    path = recorded("cp-npt-continued") / "ENERGIES"
    later = lines(recorded("bo-nvt") / "ENERGIES")
    path.write_text("".join(lines(path)[:5] + later[5:]))
    with pytest.raises(InputError, match="another kind of dynamics after 5 steps"):
        read(path.parent)


def test_an_edited_input_is_read_in_any_word_order_and_checked_against_the_output(recorded):
    folder = recorded("bo-nvt")
    assert read(folder).notes == []
    text = (folder / "cpmd.inp").read_text().replace("NOSE IONS", "NOSE MASSIVE IONS")
    (folder / "cpmd.inp").write_text(text.replace("1500", "2500"))
    assert find_md_input(folder, None)[1].temperature_K == 2500
    assert "another timestep or target temperature" in read(folder).notes[0]


def test_gfortrans_note_at_exit_may_cut_a_number_in_two(tmp_path):
    note = "Note: The following floating-point exceptions are signalling: IEEE_DENORMAL\n"
    (tmp_path / "cpmd.out").write_text(
        f" TOTAL STRESS TENSOR (kBar):\n 3.40{note}5E+01 0.0 0.0\n 0.0 6.6 0.0\n 0.0 0.0 8.4\n"
    )
    tensor = outputs.pressure_tensor_kbar(outputs.read_output(tmp_path / "cpmd.out"))
    assert tensor.diagonal().tolist() == [34.05, 6.6, 8.4]
