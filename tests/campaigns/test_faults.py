import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "faults" / "run.py"


def test_kills_a_freeze_an_outage_and_a_full_disk_change_no_result(tmp_path):
    command = [sys.executable, SCRIPT, tmp_path / "run", "--engine", "ase", "--kills", "2"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=500)
    assert ended.returncode == 0, ended.stderr
    assert "equals the unbroken run's" in ended.stdout
