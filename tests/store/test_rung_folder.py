import json
import os
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.protocol import Checkpoint, Segment
from aimd_flows.errors import InputError, RunError
from aimd_flows.store.rung_folder import RungFolder


def segment(*steps):
    def atoms(step):
        rng = np.random.default_rng(step)
        positions, momenta = rng.normal(size=(2, 2, 3))
        return Atoms(
            "CP", positions, momenta=momenta, masses=[13, 31], cell=[4, 5, 6], info={"step": step}
        )

    return Segment(
        Checkpoint(atoms(steps[-1]), steps[-1], {"chain": np.arange(3.0) * steps[-1]}),
        [atoms(step) for step in steps],
        [{"step": step, "gap_eV": step / 7} for step in steps],
        [Eigenvalues(step, np.array([-1.0, step]), 0.5, 2) for step in steps],
    )


def test_a_checkpoint_comes_back_exactly(tmp_path):
    saved = segment(1, 2).checkpoint
    RungFolder(tmp_path).commit(segment(1, 2), 3.0)
    read = RungFolder(tmp_path).checkpoint()
    assert read.step == 2
    assert read.state["chain"].tolist() == [0, 2, 4]
    assert all(np.array_equal(read.atoms.arrays[k], v) for k, v in saved.atoms.arrays.items())
    assert np.array_equal(read.atoms.cell, saved.atoms.cell)


@pytest.mark.parametrize("committed", [(), (1, 2)])
def test_a_crash_between_appending_and_committing_repeats_nothing(tmp_path, committed):
    folder, checkpoint = RungFolder(tmp_path), tmp_path / "checkpoint.npz"
    if committed:
        folder.commit(segment(*committed), 1.0)
        old = checkpoint.read_bytes()
    remaining = range(len(committed) + 1, 6)
    folder.commit(segment(*remaining[:2]), 1.0)
    checkpoint.write_bytes(old) if committed else checkpoint.unlink()
    with (tmp_path / "trajectory.extxyz").open("a") as file:
        file.write("2\nLattice=")
    assert [frame.info["step"] for frame in folder.frames()] == list(committed)

    folder.discard_uncommitted()
    commit = folder.commit(segment(*remaining), 1.0)
    steps = [1, 2, 3, 4, 5]
    assert [f.info["step"] for f in ase.io.read(tmp_path / "trajectory.extxyz", ":")] == steps
    assert folder.series()["step"].tolist() == [levels.step for levels in folder.levels()] == steps
    assert folder.series()["gap_eV"] == pytest.approx(np.array(steps) / 7, rel=1e-14)
    assert (commit.step, commit.frames) == (5, 5)


def test_damage_and_newer_formats_are_reported(tmp_path):
    folder = RungFolder(tmp_path)
    folder.commit(segment(1, 2), 1.0)
    (tmp_path / "series.csv").write_text("step\n")
    with pytest.raises(RunError, match="steps are missing"):
        folder.discard_uncommitted()
    np.savez(tmp_path / "checkpoint.npz", header=json.dumps({"schema": 2}))
    with pytest.raises(InputError, match="has format 2"):
        folder.last_commit()
    (tmp_path / "checkpoint.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(RunError, match="damaged"):
        folder.checkpoint()


@pytest.mark.parametrize("name", ["series.csv", "trajectory.extxyz", "checkpoint.npz"])
def test_a_file_that_is_lost_while_a_rung_runs_stops_it(tmp_path, name):
    folder = RungFolder(tmp_path)
    folder.commit(segment(1, 2), 1.0)
    (tmp_path / name).unlink()
    left = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(RunError, match=f"{name} is (shorter|missing)"):
        folder.commit(segment(3, 4), 1.0)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == left


def test_series_are_saved_by_the_names_of_their_columns(tmp_path):
    folder = RungFolder(tmp_path)
    rows = [
        {"step": 1, "temperature_K": 300, "pressure_GPa": 2},
        {"pressure_GPa": 3, "step": 2, "temperature_K": 310},
        {"step": 3, "gap_eV": 1, "pressure_GPa": 4},
    ]
    for row in rows:
        commit = folder.commit(replace(segment(row["step"]), series=[row]), 1.0)
    expected = {"step": [1, 2, 3], "temperature_K": [300, 310, np.nan], "pressure_GPa": [2, 3, 4]}
    np.testing.assert_equal(folder.series(), expected)
    assert list(commit.notes) == ["Its series began without gap_eV, which is not saved"]


def test_a_commit_ends_by_flushing_the_rename(tmp_path, monkeypatch):
    flushed, fsync = [], os.fsync

    def watching(descriptor):
        flushed.append((os.fstat(descriptor).st_ino, (tmp_path / "checkpoint.npz").exists()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watching)
    RungFolder(tmp_path).commit(segment(1), 1.0)
    checkpoint = (tmp_path / "checkpoint.npz").stat().st_ino
    assert flushed[-2:] == [(checkpoint, False), (tmp_path.stat().st_ino, True)]
