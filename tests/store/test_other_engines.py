"""Engines other than our DFT ones, where a rung needs eigenvalues or a prepared start."""

import pytest
from ase.build import bulk

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign_file import PrepareBlock
from aimd_flows.studies.ladder.results.eigenvalues import engine_like
from aimd_flows.studies.ladder.runs.preparing import resolve_preparation

EMT = {"name": "ase", "calculator": "ase.calculators.emt:EMT"}
COPPER = bulk("Cu", cubic=True)


def test_an_ase_calculator_prepares_a_start_but_gives_no_eigenvalues(tmp_path):
    block = PrepareBlock.model_validate({"engine": EMT, "duration": "10 steps"})
    prepared = resolve_preparation(block, COPPER, tmp_path)
    assert (prepared.engine["name"], prepared.steps) == ("ase", 10)
    with pytest.raises(InputError, match="this run has no eigenvalues"):
        engine_like(prepared.engine, None, COPPER, print)
    for asked in (EMT, {"name": "lammps"}):
        with pytest.raises(InputError, match=f"{asked['name']} gives no eigenvalues"):
            engine_like(prepared.engine, asked, COPPER, print)
