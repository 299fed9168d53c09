import numpy as np
import pytest
from ase import Atoms

CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(8)


@pytest.fixture(scope="session")
def analyse():
    """The report on some frames, or on one. `every_fs` gives them times."""
    from aimd_flows.analysis.liquid import analyse_frames
    from aimd_flows.analysis.options import Options
    from aimd_flows.analysis.trajectory import load_trajectory

    def analyse(frames, every_fs=None, **options):
        frames = [frames] if isinstance(frames, Atoms) else list(frames)
        for number, frame in enumerate(frames if every_fs else ()):
            frame.info["time_fs"] = number * every_fs
        report = analyse_frames(load_trajectory(frames), Options(**options))[0]
        report.curves = {
            name: {key: np.array(column, float) for key, column in columns.items()}
            for name, columns in report.curves.items()
        }
        return report

    return analyse


@pytest.fixture(scope="session")
def p4():
    """The positions of a tetrahedron with bonds of 2.2 Å, about the origin."""
    return 2.2 * CORNERS
