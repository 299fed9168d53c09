"""Liquid, crystal or amorphous solid: from Bragg peaks and diffusion."""

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from aimd_flows.analysis.dynamics.diffusion import rough_diffusion
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.structure.lattice import report_lattice
from aimd_flows.analysis.trajectory import Trajectory

LIQUID, CRYSTAL, AMORPHOUS, SOLID = "liquid", "crystal", "amorphous solid", "solid"
PHASES = (LIQUID, CRYSTAL, AMORPHOUS, SOLID)
# A tenth of that of the slowest liquids studied here, network phosphorus and dense carbon.
ARRESTED_CM2_S = 1e-6
_K_PER_A = (1.0, 6.0)  # under the first, a bubble would pass for a lattice
_FRAMES = 8
_STANDARD_SPACING_A = 2.5
_FEWEST_ATOMS = 32
# Frozen disorder reaches S(k) ≈ 20 at the luckiest of a cell's thousands of wave vectors.
_BRAGG_S, _BRAGG_SHARE = 30.0, 0.4


def classify_phase(
    diffusion: float | None, error: float | None, crystalline: bool | None
) -> str | None:
    if crystalline:
        return CRYSTAL
    if diffusion is None or abs(diffusion - ARRESTED_CM2_S) <= 2 * (error or 0.0):
        return None
    if diffusion > ARRESTED_CM2_S:
        return LIQUID
    return SOLID if crystalline is None else AMORPHOUS


def report_phase(report: Report, trajectory: Trajectory) -> None:
    """After the diffusion. Each element is judged by itself, since their waves may cancel."""
    crystalline, strongest = None, -1.0
    elements, counts = np.unique(trajectory.numbers, return_counts=True)
    for element, count in zip(elements, counts, strict=True):
        if trajectory.cells is not None and count >= _FEWEST_ATOMS:
            peak = _highest_bragg_peak(trajectory.thinned(_FRAMES), trajectory.numbers == element)
            if (strength := _strength(peak, count)) > strongest:
                crystalline, strongest = bool(strength > 1), strength
                error = peak.std(ddof=1) / np.sqrt(len(peak)) if len(peak) > 1 else None
                report.put("crystallinity", "", peak.mean(), error)
    diffusion = report.values.get("diffusion_cm2_s")
    error = report.values.get("diffusion_error_cm2_s")
    phase = classify_phase(diffusion, error, crystalline)
    rough = rough_diffusion(trajectory) if phase is None else None
    if rough and classify_phase(*rough, crystalline) == LIQUID:
        phase = LIQUID
    report.values |= {"matter": phase, "lattice": None}
    if crystalline:
        report_lattice(report, trajectory)


def bragg_strength(atoms: Atoms, small: bool = False) -> float:
    """Above 1 for a crystal, and seldom so for one frame of a fluid, at any density.

    Args:
        small: Whether an element with few atoms counts too. A fluid can then reach 1 by chance.
    """
    # At a standard spacing, the same wave vectors serve a gas and a model in any unit of length.
    scale = _STANDARD_SPACING_A * np.cbrt(len(atoms) / atoms.cell.volume)
    positions, cells = scale * atoms.positions[None], scale * atoms.cell.array[None]
    frame, strongest = Trajectory(atoms.numbers, atoms.get_masses(), positions, cells), 0.0
    elements, counts = np.unique(atoms.numbers, return_counts=True)
    for element, count in zip(elements, counts, strict=True):
        if count >= _FEWEST_ATOMS or (small and count == counts.max()):
            peak = _highest_bragg_peak(frame, atoms.numbers == element)
            strongest = max(strongest, _strength(peak, count))
    return strongest


def _strength(peak: np.ndarray, count: int) -> float:
    return float(peak.mean() / min(_BRAGG_SHARE, _BRAGG_S / count))


def _highest_bragg_peak(frames: Trajectory, atoms: np.ndarray) -> np.ndarray:
    """|Σ exp(ik·r)|² / N² in each frame, at the wave vector where its mean is largest."""
    assert frames.cells is not None
    cells = minkowski_reduce(frames.cells[0])[1] @ frames.cells
    a, b, c = (_K_PER_A[1] * np.linalg.norm(cells[0], axis=1) / (2 * np.pi)).astype(int)
    orders = np.arange(a + 1), np.arange(-b, b + 1), np.arange(-c, c + 1)
    indices = np.stack(np.meshgrid(*orders, indexing="ij"), axis=-1)
    lengths = 2 * np.pi * np.linalg.norm(indices @ np.linalg.inv(cells[0]).T, axis=-1)
    wanted = (_K_PER_A[0] < lengths) & (lengths < _K_PER_A[1])
    powers = []
    for positions, cell in zip(frames.positions, cells, strict=True):
        turns = 2j * np.pi * (positions[atoms] @ np.linalg.inv(cell)).T
        x, y, z = (np.exp(np.outer(n, turn)) for n, turn in zip(orders, turns, strict=True))
        powers.append(np.abs(np.array([(row * y) @ z.T for row in x])[wanted] / atoms.sum()) ** 2)
    return np.array(powers)[:, np.sum(powers, axis=0).argmax()]
