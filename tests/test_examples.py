"""The numbered scripts in examples/ run, and their own assertions hold."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(EXAMPLES.glob("[0-9][0-9]_*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_runs(script, shared_program, monkeypatch):
    if '"lammps"' in script.read_text("utf-8"):
        pytest.importorskip("lammps", reason="needs the lammps extra")
    monkeypatch.setenv("AIMD_FLOWS_HOME", str(shared_program.home))
    monkeypatch.chdir(shared_program.folder)
    runpy.run_path(str(script), run_name="__main__")


def test_every_example_is_listed_and_checks_its_result():
    listing = (EXAMPLES / "README.md").read_text("utf-8")
    assert SCRIPTS
    for script in SCRIPTS:
        assert script.name in listing
        assert "\nassert " in script.read_text("utf-8")
