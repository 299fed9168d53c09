from pathlib import Path

import pytest

from aimd_flows.cli.analysis_options import Request
from aimd_flows.cli.analyze import of_files


@pytest.fixture
def analysed():
    def analysed(*files, **options):
        return of_files(Request(list(map(Path, files)), k_max=1, r_max="3A", **options)).record()

    return analysed


@pytest.fixture
def read():
    """The frames of a run, and what was said of them as one text."""

    def read(*files, **options):
        source = Request(list(map(Path, files)), **options).source()
        return list(source.frames()), "\n".join(source.notes.lines())

    return read


@pytest.fixture
def samples(monkeypatch):
    """Enter a folder of small files, written in the manner of other programs."""
    return lambda name: monkeypatch.chdir(Path(__file__).parents[1] / "data" / "files" / name)
