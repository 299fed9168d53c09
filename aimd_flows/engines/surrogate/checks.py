"""Compare a frame of a rung on a frozen potential with the reference. It is not learned."""

import math
import shutil
import time
from pathlib import Path
from typing import Any

from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.protocol import Engine, with_results
from aimd_flows.mlip import labels
from aimd_flows.mlip.ace.calculator import ACECalculator
from aimd_flows.mlip.settings import FrozenSettings, has_hot_electrons
from aimd_flows.mlip.training_set import FOLDER, keep_label


def checked(
    atoms: Atoms,
    temperature_K: float,
    surrogate: ACECalculator,
    reference: Engine,
    settings: FrozenSettings,
    rung_folder: Path,
    threads: int,
) -> tuple[labels.Differences, Eigenvalues | None]:
    """The surrogate less the reference, and the latter's eigenvalues if it has any.

    The frame is kept among the campaign's labels, for `labels` and `fit`.
    """
    frame = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
    frame.wrap()
    scratch, began = rung_folder / "dft", time.monotonic()
    shutil.rmtree(scratch, ignore_errors=True)
    label, levels = reference.evaluate(frame, temperature_K, scratch)
    shutil.rmtree(scratch, ignore_errors=True)
    seconds = round((time.monotonic() - began) * threads, 2)
    ours = {name: surrogate.get_property(name, frame) for name in ("energy", "forces", "stress")}
    found = labels.differences(with_results(frame, ours), label)
    assert settings.potential is not None
    if settings.potential.teacher is None:  # it has another zero
        found = found._replace(energy_difference_eV_per_atom=math.nan)
    info: dict[str, Any] = {"reason": labels.CHECK, "rung": rung_folder.resolve().name}
    info |= {"temperature_K": temperature_K, "step": atoms.info["step"], "core_seconds": seconds}
    info |= {"potential": f"ace-{settings.digest}", **found._asdict()}  # never read as a number
    if settings.checks:
        info[labels.OTHER_KPOINTS] = True
    if levels and has_hot_electrons(settings) and settings.potential.reference_K is not None:
        info |= labels.electronic_terms(levels, settings.electrons_K(temperature_K))
    keep_label(rung_folder / ".." / FOLDER, label, info)  # by way of the rung's lease
    return found, levels
