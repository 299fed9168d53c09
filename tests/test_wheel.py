import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_a_wheel_finds_its_own_workflows_and_templates(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert (tmp_path / "site/aimd_flows/py.typed").is_file()
    code = (
        "from aimd_flows.shipped import shipped_folder as find\n"
        "for name in ('workflows', 'templates', 'potentials'):\n"
        "    print(*find(name).iterdir(), sep='\\n')"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    found = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path)
    assert set(found.decode().splitlines()) == {
        str(tmp_path / "site/aimd_flows" / name / path.name)
        for name in ("workflows", "templates", "potentials")
        for path in (ROOT / name).iterdir()
    }
