import numpy as np
import pytest

from aimd_flows import PySCFCalculator
from aimd_flows.engines.protocol import Checkpoint, Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import RunError
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.runs.start import starting_atoms


@pytest.fixture
def setting(load, tmp_path):
    class Setting:
        spec = load("ladders.0.temperature=6000 K")
        rung = plan_rungs(spec)[0]
        start = Checkpoint(starting_atoms(spec, rung))
        conditions = rung.stages(spec.dynamics)[-1][1]

        def engine(self):
            return engine_class("pyscf")(self.spec.engine, Resources(1, 4.0))

        def advance(self, start, steps, on_step=lambda row: None, stop=lambda: False):
            return self.engine().advance(start, self.conditions, steps, tmp_path, on_step, stop)

    return Setting()


def test_a_run_resumed_from_disk_follows_the_unbroken_one(setting, tmp_path):
    whole = setting.advance(setting.start, 8)
    seen = []
    first = setting.advance(setting.start, 8, seen.append, lambda: len(seen) == 3)
    assert first.checkpoint.step == 3
    RungFolder(tmp_path).commit(first, 1.0)
    rest = setting.advance(RungFolder(tmp_path).checkpoint(), 5)
    assert [row["step"] for row in seen + rest.series] == list(range(1, 9))
    assert [levels.step for levels in rest.levels] == [4, 8]
    assert rest.series[-1] == pytest.approx(whole.series[-1], rel=1e-10)
    assert np.allclose(rest.frames[-1].positions, whole.frames[-1].positions, rtol=0, atol=1e-10)


def test_frames_hold_dft_at_the_ionic_temperature(setting, tmp_path):
    segment = setting.advance(setting.start, 4)
    frame, row, levels = segment.frames[-1], segment.series[-1], segment.levels[-1]
    fresh = frame.copy()
    fresh.calc = PySCFCalculator("lda", "gth-szv", 30, electronic_temperature_K=6000)
    assert row["potential_energy_eV"] == pytest.approx(fresh.get_potential_energy(), abs=2e-3)
    assert row["entropy_term_eV"] == pytest.approx(fresh.calc.results["entropy_term"], abs=2e-3)
    assert row["entropy_term_eV"] > 0.02
    assert np.allclose(frame.get_forces(), fresh.get_forces(), atol=0.02)
    assert row["gap_eV"] == pytest.approx(levels.levels_eV[10] - levels.levels_eV[9], abs=5e-3)
    labelled, again = setting.engine().evaluate(frame, 6000, tmp_path)
    assert labelled.get_potential_energy() == pytest.approx(fresh.get_potential_energy(), abs=1e-6)
    assert again.step == 4


def test_the_steps_before_a_failure_are_kept(setting, monkeypatch):
    calculate, rows = PySCFCalculator.calculate, []

    def fail_after_two_steps(self, *arguments):
        calculate(self, *arguments)
        if len(rows) == 2:
            raise RunError("no convergence")

    monkeypatch.setattr(PySCFCalculator, "calculate", fail_after_two_steps)
    segment = setting.advance(setting.start, 5, rows.append)
    assert segment.checkpoint.step == len(segment.frames) == 2
    assert np.array_equal(segment.checkpoint.atoms.positions, segment.frames[-1].positions)
    with pytest.raises(RunError, match="no convergence"):
        setting.advance(segment.checkpoint, 3)
