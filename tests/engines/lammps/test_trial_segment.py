"""What a surrogate's stretch of dynamics takes for a blow-up, which costs a DFT label."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk

from aimd_flows.engines.lammps.pod import design
from aimd_flows.engines.lammps.simulation import AT_REST, evaluated
from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.engines.surrogate.trial import TrialSegment
from aimd_flows.errors import RunError
from aimd_flows.mlip.pod.grading import LeftTrustedRegion
from aimd_flows.mlip.pod.potential import Potential

pytest.importorskip("lammps", reason="needs the lammps extra")


@pytest.fixture(scope="module")
def carbon(released_potentials):
    path = released_potentials / "carbon" / "potential.npz"
    return Potential.unpacked(path.read_bytes(), "")


def diamond(repeat=2):
    atoms = bulk("C", a=3.6).repeat(repeat)
    atoms.rattle(0.05, seed=0)
    return atoms


def run(potential, timestep_fs):
    settings = SimpleNamespace(trusted_grade=1e9, exploring=False)
    conditions = AT_REST.model_copy(
        update={"timestep_fs": timestep_fs, "frame_interval_steps": 100}
    )
    start = Checkpoint(diamond())
    stretch = TrialSegment(
        potential, settings, None, start, conditions, lambda _: None, lambda: False
    )
    return stretch.run(50, 50, rewinding=False)


def test_a_set_up_error_asks_for_no_label(carbon):
    broken = replace(carbon, basis=carbon.basis.model_copy(update={"core_A": (2.0, 1.0)}))
    with pytest.raises(RunError, match="LAMMPS stopped"):
        run(broken, 1.0)


def test_a_blow_up_asks_for_a_label(carbon):
    with pytest.raises(LeftTrustedRegion):
        run(carbon, 1e6)


def test_the_stress_rows_of_the_fit_hold_in_a_tilted_cell(carbon):
    frame = diamond((1, 5, 1))
    rows = design(carbon.basis, frame)
    expected = evaluated(carbon.basis.settings(carbon.coefficients), frame).get_stress()
    found = rows.stress @ carbon.coefficients + rows.core.get_stress()
    np.testing.assert_allclose(found, expected, atol=1e-6)
