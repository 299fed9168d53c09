"""CPMD campaigns through the command line: run here, run by hand, and imported."""

import os
import signal
import subprocess

import numpy as np
import psutil
import pytest

from aimd_flows import Results
from aimd_flows.campaigns.plan import make_plan
from aimd_flows.errors import InputError
from aimd_flows.store.rung_folder import RungFolder

CAMPAIGN = """\
name: plane-waves
structure: {builder: p4-liquid, atoms: 4, density: 1.6 g/cm3}
engine: {name: cpmd, method: cp, cutoff: 12 Ry, pulay_cutoff: 20 Ry, empty_states: 6}
dynamics: {equilibration: 10 steps, production: 30 steps, levels_interval: 20 steps}
ladders:
  - {name: npt, temperature: 1500 K, pressure: 2 GPa}
  - {name: nvt, after: npt, density: 1.7 g/cm3}
"""


@pytest.fixture
def cli(shared_program):
    return shared_program


def running_cpmd(process):
    children = psutil.Process(process.pid).children(recursive=True)
    return [child for child in children if child.name().startswith("cpmd")]


def test_a_missing_program_is_named_before_anything_is_stored(cli):
    failed = cli("run", cli.write(CAMPAIGN), status=2, AIMD_FLOWS_CPMD="no-such-cpmd.x")
    assert "'no-such-cpmd.x' is not an executable" in failed.stderr
    assert not (cli.home / "campaigns" / "plane-waves").exists()


def test_a_persons_run_is_imported_once_and_grows_when_it_has(cli, recorded):
    folder = recorded("cp-npt-continued")
    whole = (folder / "ENERGIES").read_text()
    (folder / "ENERGIES").write_text(whole[: len(whole) // 2])
    (row,) = cli.json("import", folder, "--equilibration", "0")
    assert row["steps"] == 60
    (folder / "ENERGIES").write_text(whole)
    (row,) = cli.json("import", folder, "--equilibration", "0")
    assert (row["steps"], row["frames"], row["ensemble"]) == (120, 12, "npt")
    assert row["temperature_K"] == pytest.approx(1442.27, abs=0.01)  # as CPMD printed
    assert row["target_pressure_GPa"] == pytest.approx(2.2)

    moved = folder.rename(folder.with_name("moved"))
    assert "has all of this already" in cli("import", moved, "--equilibration", "0").stderr
    assert cli.json("query", "--engine", "cpmd", "--campaign", row["campaign"]) == [row]
    assert "was imported" in cli("work", row["campaign"], status=2).stderr


def test_runs_that_begin_alike_and_part_are_kept_apart(cli, recorded):
    folder = recorded("free-energy")
    (first,) = cli.json("import", folder, "--name", "first")
    *same, last = (folder / "ENERGIES").read_text().splitlines(keepends=True)
    energy = last.split()[2]
    (folder / "ENERGIES").write_text(
        "".join(same)
        + last.replace(energy, f"{float(energy) - 0.01:.{len(energy.partition('.')[2])}f}")
    )
    (second,) = cli.json("import", folder, "--name", "second")
    assert second["campaign"] == "second" and cli.json("query", "--campaign", "first") == [first]


def test_an_imported_fixed_volume_pressure_says_that_it_is_uncorrected(cli, recorded):
    (row,) = cli.json("import", recorded("bo-nvt"), "--name", "my run, <b>")
    assert row["pulay_GPa"] is None and row["pressure_GPa"] == row["raw_pressure_GPa"]
    assert any("no Pulay correction" in warning for warning in row["warnings"])
    with Results(cli.home) as results:
        assert len(results.trajectory("my run, <b>", row["rung"])) == 10


def test_a_recorded_folder_of_our_own_inputs_comes_back_with_levels(cli, recorded):
    npt, nvt = cli.json("import", recorded("by-hand"))
    assert (npt["state"], nvt["state"], nvt["parent"]) == ("completed", "completed", npt["rung"])
    assert nvt["density_g_cm3"] == pytest.approx(1.7)
    assert nvt["pressure_GPa"] == pytest.approx(nvt["raw_pressure_GPa"] + nvt["pulay_GPa"])
    assert npt["pulay_GPa"] is None and 1 < npt["gap_eV"] < 6
    with Results(cli.home) as results:
        dos = results.dos(nvt["campaign"], nvt["rung"])
    filled = dos["energy_eV"] < 0
    assert np.trapezoid(dos["states_per_eV"][filled], dos["energy_eV"][filled]) == pytest.approx(
        20, abs=0.01
    )


def test_inputs_are_written_without_cpmd_and_over_nothing(cli):
    command = ["cpmd-inputs", cli.write(CAMPAIGN), "-o", "inputs here"]
    cli(*command, AIMD_FLOWS_CPMD="no-such-cpmd.x")
    assert len(list((cli.folder / "inputs here").glob("*/*/start.inp"))) == 2
    assert "not an empty folder" in cli(*command, status=2).stderr
    assert "nothing has run yet" in cli("import", "inputs here", status=2).stderr


def test_the_script_gives_what_run_gives(cli, cpmd):
    same = [cli.write(CAMPAIGN), "--set", "engine.electron_target=0.002 a.u.", "--set"]
    ours = cli.json("run", *same, "name=here")
    cli("cpmd-inputs", *same, "name=elsewhere", "-o", "else where")
    subprocess.run([cli.folder / "else where" / "run.sh"], check=True, capture_output=True)
    theirs = cli.json("import", "else where")
    for here, there in zip(ours, theirs, strict=True):
        assert there["steps"] == here["steps"] == 40
        assert there["temperature_K"] == pytest.approx(here["temperature_K"], rel=0.01)
        assert there["gap_eV"] == pytest.approx(here["gap_eV"], abs=0.01)
    assert theirs[1]["pulay_GPa"] == pytest.approx(ours[1]["pulay_GPa"], abs=0.01)


def test_kills_in_mid_segment_lose_and_repeat_no_step(cli, cpmd, wait_until):
    changes = ["dynamics={equilibration: 0, production: 180 steps, levels_interval: 60 steps}"]
    changes += ["ladders=[{name: a, temperature: 1500 K}]", "engine.pulay=false"]
    command = ["run", cli.write(CAMPAIGN), *(f"--set={change}" for change in changes), "--set"]
    (row,) = cli.json(*command, "name=unbroken")
    path = cli.home / "campaigns" / "killed" / row["rung"]

    def in_mid_segment(after):
        energies = list(path.glob("cpmd/segment-*/ENERGIES"))
        began = energies and 500 < energies[0].stat().st_size < 3000
        return began and RungFolder(path).last_commit().step == after

    process = cli.start(*command, "name=killed")
    wait_until(lambda: in_mid_segment(60))
    (program,) = running_cpmd(process)
    program.kill()
    wait_until(lambda: in_mid_segment(120))  # the rung is tried again by itself
    logs = (log.read_text() for log in (cli.home / "logs").iterdir() if log.is_file())
    assert any("CPMD was ended by SIGKILL" in text for text in logs)
    (program,) = running_cpmd(process)
    os.killpg(process.pid, signal.SIGKILL)
    wait_until(lambda: not program.is_running() or program.status() == psutil.STATUS_ZOMBIE, 10)

    cli(*command, "name=killed")
    with Results(cli.home) as results:
        unbroken, killed = (results.series(n, row["rung"], True) for n in ("unbroken", "killed"))
    assert killed["step"].tolist() == list(range(1, 181))
    assert killed["potential_energy_eV"] == pytest.approx(unbroken["potential_energy_eV"], abs=1e-6)


def test_smearing_with_a_barostat_is_refused(load):
    with pytest.raises(InputError, match="wrong pressures with free-energy in NPT"):
        make_plan(load("engine.method=free-energy", text=CAMPAIGN))


def test_a_low_cutoff_is_warned_of(load):
    assert "12 Ry is under the" in make_plan(load(text=CAMPAIGN)).warnings[0]
