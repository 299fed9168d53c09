"""What is computed on a sampled frame: Kohn-Sham levels, and the Pulay correction."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import units
from scipy.io import FortranFile

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.analysis.electronic.fermi import (
    entropy,
    fermi_dirac,
    fermi_level,
    weighted_fermi_level,
)
from aimd_flows.engines.cpmd import kpoints, outputs, physics, program
from aimd_flows.engines.cpmd.inputs import Inputs
from aimd_flows.engines.cpmd.pulay import estimate_notes
from aimd_flows.errors import RunError

# The columns that only a sampled step fills.
UNSAMPLED = dict.fromkeys(["gap_eV", "fermi_eV", "pulay_GPa"], np.nan)
NOT_CONVERGED = "The electrons of a sampled frame did not converge, and it was left out"
NEGLIGIBLE_OCCUPATION = 0.01
_SPECIES = np.dtype([("charge", "f8"), ("atoms", "i4"), ("orbitals", "i4")])


@dataclass(frozen=True)
class Sample:
    """CPMD's outputs for one frame."""

    wavefunction: str
    levels: str
    high_cutoff: str | None

    def converged(self, inputs: Inputs) -> bool:
        if not all(
            map(outputs.converged, (self.wavefunction, self.levels, self.high_cutoff or ""))
        ):
            return False
        electrons = inputs.settings.electrons(inputs.atoms)
        if (bands := kpoints.bands_in(self.levels, inputs.kpoints)) is None:
            return 2 * len(outputs.levels_eV(self.levels)) > electrons + 1
        if not all(map(len, bands.levels_eV)):
            return False
        merged = Eigenvalues.over_kpoints(0, bands.levels_eV, bands.weights, 0.0, electrons)
        return merged.reaches_lumo

    def notes(self, inputs: Inputs) -> list[str]:
        lack = _lack_of_states(inputs, self.wavefunction)
        return [lack] if lack else []

    def results(self, inputs: Inputs, step: int) -> tuple[Eigenvalues, dict[str, float]]:
        """The eigenvalues, and this step's extra columns."""
        settings, electrons = inputs.settings, inputs.settings.electrons(inputs.atoms)
        # With whole occupations CPMD's chemical potential is merely the highest filled level.
        kT_eV = units.kB * physics.smearing_K(settings, inputs.temperature_K)
        if (bands := kpoints.bands_in(self.levels, inputs.kpoints)) is None:
            rows, weights = [outputs.levels_eV(self.levels)], np.ones(1)
            fermi_eV = fermi_level(rows[0], electrons, kT_eV)
        else:
            rows, weights = bands.levels_eV, bands.weights
            merged, each = np.concatenate(rows), weights.repeat([len(row) for row in rows])
            order = np.argsort(merged)
            fermi_eV = weighted_fermi_level(merged[order], each[order], electrons, kT_eV)
        levels = Eigenvalues.over_kpoints(step, rows, weights, fermi_eV, electrons)
        columns = {"gap_eV": levels.gap_eV, "fermi_eV": fermi_eV}
        if settings.method == "free-energy":
            entropies = [entropy(fermi_dirac(row, fermi_eV, kT_eV)) for row in rows]
            columns["entropy_term_eV"] = kT_eV * float(weights @ entropies)
        if self.high_cutoff:
            high, low = map(outputs.pressure_tensor_kbar, (self.high_cutoff, self.wavefunction))
            columns["pulay_GPa"] = 0.1 * np.trace(high - low) / 3
        return levels, columns


def _lack_of_states(inputs: Inputs, wavefunction: str) -> str | None:
    bands = kpoints.bands_in(wavefunction, inputs.kpoints) if inputs.has_kpoints else None
    if bands is None or bands.last_occupation <= NEGLIGIBLE_OCCUPATION:
        return None
    states = max(inputs.states, *map(len, bands.levels_eV))
    return (
        f"At one k-point the highest state held over {NEGLIGIBLE_OCCUPATION} electrons, so CPMD "
        f"needs more. Give engine.keywords: {{system: [STATES, {2 * states}]}}"
    )


def require_enough_states(inputs: Inputs, wavefunction: str) -> None:
    """Of a single point, which has nowhere to put a warning."""
    if inputs.kpoints is not None and (lack := _lack_of_states(inputs, wavefunction)):
        raise RunError(f"{lack}.")


def unsampled_columns(inputs: Inputs) -> dict[str, float]:
    smeared = inputs.settings.method == "free-energy"
    return UNSAMPLED | {"entropy_term_eV": np.nan if smeared else 0.0}


def wants_pulay(inputs: Inputs, sample_number: int) -> bool:
    """It is costly and barely depends on the frame, so it is taken on samples 1, 2, 4, 8…"""
    possible = inputs.settings.pulay_cutoff_Ry is not None and inputs.reference_a is None
    return possible and sample_number.bit_count() == 1


def missing_pulay_notes(inputs: Inputs, folder: Path) -> list[str]:
    """If the correction is turned off. `folder` holds the pseudopotentials."""
    settings = inputs.settings
    if settings.pulay_cutoff_Ry or inputs.reference_a:
        return []
    paths = {symbol: folder / chosen.file for symbol, chosen in settings.pseudopotentials.items()}
    texts = {x: outputs.read_output(path) for x, path in paths.items() if path.is_file()}
    return estimate_notes(inputs.atoms, texts, settings.cutoff_Ry)


def take_sample(inputs: Inputs, folder: Path, restart: bool, pulay: bool) -> Sample:
    """With `restart`, the folder's RESTART holds this frame. It is replaced in any case."""
    start = inputs.electrons_and_atoms if restart else []
    return Sample(
        program.run(folder, "refine", inputs.wavefunction(start)),
        program.run(folder, "levels", inputs.levels()),
        program.run(folder, "pulay", inputs.converged_wavefunction()) if pulay else None,
    )


def lowdin_populations(inputs: Inputs, folder: Path) -> np.ndarray:
    """Project the levels in the folder's RESTART on atomic orbitals.

    Gives their weights as [levels, atoms in CPMD's order].
    """
    program.run(folder, "projection", inputs.projection())
    with FortranFile(folder / "WFNCOEF") as file:
        header, coefficients = file.read_record("u1").tobytes(), file.read_reals()
    species = np.frombuffer(header, _SPECIES, offset=8)  # after two counts
    sizes = species["orbitals"].repeat(species["atoms"])
    with FortranFile(folder / "OVERLAP") as file:
        norms, directions = np.linalg.eigh(file.read_reals().reshape(sizes.sum(), -1))
    root = (directions * np.sqrt(norms.clip(0))) @ directions.T
    weights = (coefficients.reshape(-1, sizes.sum()) @ root) ** 2
    return np.add.reduceat(weights, np.cumsum(sizes) - sizes, axis=1)
