"""Which tetrahedra last, known by the atoms that make them."""

from collections import Counter

import numpy as np

from aimd_flows.analysis.report import Report
from aimd_flows.analysis.trajectory import Trajectory

Molecule = tuple[int, ...]

# A new molecule that is whole again within a few vibrations has not ended.
_REOPENING_FS = 200.0
_LASTING_SHARE = 0.9


class Survival:
    def __init__(self, interval_fs: float) -> None:
        self._interval_fs, self._frame = interval_fs, 0
        self._patience = max(1.0, _REOPENING_FS / interval_fs)
        self._originals: dict[Molecule, int] = {}  # the last frame in which each was whole
        self._frames_whole: Counter[Molecule] = Counter()
        self._living: dict[Molecule, list[int]] = {}  # new ones: their first and last frames
        self._lifetimes_fs: list[float] = []

    def add(self, nodes: np.ndarray, isolated: np.ndarray, frames: int, atoms: int) -> None:
        """`nodes` [tetrahedra, 4] are in the order of their frames."""
        molecules = list(map(tuple, np.sort(nodes % atoms, axis=1).tolist()))
        edges = np.searchsorted(nodes[:, 0] // atoms, np.arange(frames + 1)).tolist()
        for begin, end in zip(edges, edges[1:], strict=False):
            for molecule, alone in zip(molecules[begin:end], isolated[begin:end], strict=True):
                if self._frame == 0 or molecule in self._originals:
                    self._originals[molecule] = self._frame
                    self._frames_whole[molecule] += 1
                elif alone or molecule in self._living:
                    self._living.setdefault(molecule, [self._frame, 0])[1] = self._frame
            for molecule, (first, last) in list(self._living.items()):
                if self._frame - last >= self._patience:
                    self._lifetimes_fs.append((last - first + 1) * self._interval_fs)
                    del self._living[molecule]
            self._frame += 1

    @property
    def lasting(self) -> list[Molecule]:
        """The original molecules that were whole nearly throughout."""
        return [m for m, n in self._frames_whole.items() if n >= _LASTING_SHARE * self._frame]

    def report(self, report: Report, trajectory: Trajectory) -> dict[str, np.ndarray]:
        """Gives the series against time."""
        final, times_ps = self._frame - 1, trajectory.clock["time_ps"]
        last = np.sort(list(self._originals.values())).astype(int)
        # One that was whole a moment before the end may only be open for a vibration.
        broken = last[final - last >= self._patience]
        report.values |= {
            "original_p4": len(last),
            "original_p4_left": len(last) - len(broken),
            "first_p4_break_ps": times_ps[broken[0] + 1].item() if broken.size else None,
            "last_p4_break_ps": times_ps[broken[-1] + 1].item()
            if 0 < broken.size == last.size
            else None,
            "new_p4": len(self._lifetimes_fs) + len(self._living),
        }
        if ended := len(self._lifetimes_fs):
            # Those still alive add their time and no ending: the estimate for exponential decay.
            alive = sum(end - begin + 1 for begin, end in self._living.values()) * self._interval_fs
            mean_ps = (sum(self._lifetimes_fs) + alive) / ended / 1000
            report.put("new_p4_lifetime", "ps", mean_ps, mean_ps / np.sqrt(ended))
            report.put_curve("new_p4_lifetimes", lifetime_ps=np.sort(self._lifetimes_fs) / 1000)
        if not last.size:
            return {}
        gone = np.searchsorted(broken, np.arange(self._frame))
        return {"original_p4_fraction": 1 - gone / len(last)}
