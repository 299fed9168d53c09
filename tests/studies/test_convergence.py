"""`convergence`, in this process with no database."""

import numpy as np
import pytest
from ase.build import bulk

from aimd_flows.campaigns.plan import make_plan
from aimd_flows.errors import InputError
from aimd_flows.studies.convergence.series import Changes, first_settled

SILICON = """\
name: silicon
structure: {file: si.xyz}
engine: {name: pyscf, xc: lda, basis: gth-szv, cutoff: 30 Ry}
studies:
  - {kind: convergence, energy_tolerance: 0.15 eV, force_tolerance: 0.2 eV/A,
     pressure_tolerance: 2 GPa}
"""


@pytest.fixture(autouse=True)
def primitive_cell(tmp_path):
    bulk("Si").write(tmp_path / "si.xyz")


def test_steps_that_agree_by_chance_have_not_settled():
    def settled(*energies):
        forces = np.zeros((1, 3))
        steps = [{"energy_eV_per_atom": x, "pressure_GPa": 0, "forces": forces} for x in energies]
        step = first_settled(steps, Changes(1, 1, 1), 2)
        return step and step["energy_eV_per_atom"]

    assert settled(9, 5, 5.1) is None
    assert settled(9, 5, 5.1, 2, 2.5) is None
    assert settled(9, 5, 5.1, 2, 2.5, 2.2) == 2


def test_a_spent_budget_gives_no_answer_and_more_gives_lines_to_paste(run_studies, load):
    short = run_studies("studies.0.budget=3 s", text=SILICON)["convergence"].progress.summary
    assert not short["values"]["converged"] and short["values"]["engine_lines"] == []
    assert all("budget is spent" in warning for warning in short["warnings"])

    progress = run_studies(text=SILICON)["convergence"].progress
    summary, values = progress.summary, progress.summary["values"]
    assert progress.engine == summary["engine"] | {"electronic_temperature_K": 300}
    before, chosen, *finer = values["steps"][-4:]
    assert values["converged"] and values["mesh"] == chosen["mesh"]
    gaps_eV = [
        abs(x["energy_eV_per_atom"] - finer[-1]["energy_eV_per_atom"]) for x in (chosen, before)
    ]
    assert gaps_eV[0] < 0.15 and gaps_eV[0] < gaps_eV[1]
    pasted = load(
        f"engine={{xc: lda, basis: gth-szv, {', '.join(values['engine_lines'])}}}", text=SILICON
    )
    assert pasted.engine == summary["engine"]
    assert max(step["force_change_eV_per_A"] for step in values["steps"]) > 0.01  # it was rattled


def test_check_says_whose_mesh_a_later_study_will_use(load):
    plan = make_plan(load("studies.1={kind: relax, from: convergence}", text=SILICON))
    warnings = " ".join(plan.studies[1].warnings)
    assert "k-points that convergence finds" in warnings and "the study chose" not in warnings


def test_another_engine_is_refused(load):
    engine = "engine={name: ase, calculator: ase.calculators.lj.LennardJones}"
    with pytest.raises(InputError, match=r"studies\.0\.engine: .*pyscf or cpmd"):
        make_plan(load(engine, text=SILICON))
