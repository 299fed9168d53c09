"""What version 0.1.0 stored still opens whole, reads the same, and goes on where it stopped."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aimd_flows import Results

pytest.importorskip("lammps", reason="needs the lammps extra")
INTERRUPTED = ("run-killed", "search-stopped", "learning-stopped")
ANALYSIS_FIREWORK = 15
GROWING_FILES = ("trajectory.extxyz", "series.csv", "levels.jsonl")
# Sentences may be reworded. Their keys must stay.
PROSE = {"warnings", "analysis_warnings", "evidence", "next", "meaning", "reason", "notes"}


def assert_kept(old, new, where="", varying=()):
    """Every key of `old` is in `new`, with its value. `new` may have more."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where}.{key}"
            if key not in PROSE and key not in varying:
                assert_kept(value, new[key], f"{where}.{key}", varying)
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, (one, other) in enumerate(zip(old, new, strict=True)):
            assert_kept(one, other, f"{where}.{index}", varying)
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old), where


def test_every_command_reads_what_the_release_read(released):
    for command in ("query", "status", "labels learning"):
        assert_kept(released.printed[command], released.json(*command.split()), command)
    for command in ("transitions", "decisions", "phase-diagram"):
        assert_kept(released.printed[f"{command} search"], released.json(command, "search"))


def test_every_spec_frame_and_curve_opens(released):
    with Results(released.home) as results:
        for name, spec in released.printed["specs"].items():
            assert_kept(spec, results.spec(name), name)
        for row in released.printed["query"]:
            if row["state"] != "completed":
                continue
            rung = row["campaign"], row["rung"]
            assert len(results.trajectory(*rung)) == row["frames"]
            assert results.series(*rung, full=True)["step"][-1] == row["steps"]
            assert results.curve(*rung, "rdf")["r_A"].size
            if row["campaign"] == "run":
                dos, (levels, *_) = results.dos(*rung), results.levels(*rung)
                below = dos["energy_eV"] <= 0
                filled = np.trapezoid(dos["states_per_eV"][below], dos["energy_eV"][below])
                assert filled == pytest.approx(levels.electrons, rel=0.01)


@pytest.mark.parametrize("name", ["run", "search", "learning", "learning-stopped"])
def test_a_report_names_every_rung(released, name):
    page = (released.folder / released("report", name).stdout.strip()).read_text()
    rungs = [row["rung"] for row in released.printed["query"] if row["campaign"] == name]
    assert rungs and all(rung in page for rung in rungs)
    # The release wrote these even where they are a bare line of dots.
    folder = released.folder / f"{name}-report-figures"
    assert (folder / "ladders.pdf").read_bytes().startswith(b"%PDF")
    assert (folder / "ladders.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", INTERRUPTED)
def test_an_interrupted_campaign_resumes_from_its_own_file(released, name):
    folder = released.home / "campaigns" / name
    before = {path: path.read_bytes() for x in GROWING_FILES for path in folder.glob(f"*/{x}")}
    rows, expected = released.json("run", f"{name}.yaml"), released.printed[f"resumed {name}"]
    assert [(x["rung"], x["state"], x["steps"], x["frames"]) for x in rows] == [
        (x["rung"], "completed", x["steps"], x["frames"]) for x in expected
    ]
    assert before and all(path.read_bytes().startswith(old) for path, old in before.items())
    with Results(released.home) as results:
        for row in rows:
            assert np.ptp(np.diff(results.series(name, row["rung"], full=True)["step"])) == 0
        if name == "search-stopped":  # chaotic, so only its answer can be compared
            (found,) = results.transitions(name)
            assert (found["kind"], found["bracket"]) == ("melting", {"temperature_K": [100, 160]})
            return
    # A lost thermostat or potential would show in these.
    for key in ("temperature_K", "density_g_cm3", "energy_eV_per_atom"):
        assert rows[-1][key] == pytest.approx(expected[-1][key], rel=1e-4)


def test_a_queued_analysis_runs(released):
    launchpad = released("database", "launchpad").stdout.strip()
    with Results(released.home) as results:
        assert results.analysis("run", "up_02_1500K_2GPa")["options"]["r_max_A"] != 5
        rlaunch = [Path(sys.executable).with_name("rlaunch"), "-l", launchpad, "singleshot"]
        chosen = ["-f", str(ANALYSIS_FIREWORK)]
        subprocess.run(rlaunch + chosen, env=released.environment, cwd=released.folder, check=True)
        assert results.analysis("run", "up_02_1500K_2GPa")["options"]["r_max_A"] == 5


def test_its_archive_imports_and_its_potential_serves_a_new_campaign(released):
    rows = released.json("import", "run.zip", "--name", "unpacked")
    old = [row for row in released.printed["query"] if row["campaign"] == "run"]
    assert_kept(old, rows, varying=("campaign", "trajectory"))
    plan = released.json("check", "learning-stopped.yaml", "--set", "name=new")
    stored = released.printed["specs"]["learning-stopped"]["engine"]
    assert_kept(stored["descriptors"], plan["spec"]["engine"]["descriptors"])
