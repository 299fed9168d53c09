"""Every analysis that a trajectory's frames allow, in one report."""

from collections import defaultdict

import numpy as np
from ase.data import chemical_symbols

from aimd_flows.analysis.dynamics import diffusion, vibrations
from aimd_flows.analysis.neighbours import bonds_within
from aimd_flows.analysis.options import Options
from aimd_flows.analysis.phosphorus.molecular_liquid import PHOSPHORUS, Phosphorus
from aimd_flows.analysis.report import Report
from aimd_flows.analysis.structure.coordination import Rule
from aimd_flows.analysis.structure.first_shell import FirstShell
from aimd_flows.analysis.structure.phase import report_phase
from aimd_flows.analysis.structure.radial import Radial
from aimd_flows.analysis.structure.structure_factor import report_structure_factor
from aimd_flows.analysis.trajectory import Trajectory
from aimd_flows.analysis.unwrapping import Paths
from aimd_flows.errors import InputError

Series = dict[str, np.ndarray]
_DENSEST_PER_A3 = 2.0  # ten times diamond: a cell in the wrong unit, which would exhaust memory
_JUMP = 5.0  # times the usual step


def analyse_frames(
    trajectory: Trajectory, options: Options, report: Report | None = None
) -> tuple[Report, Series]:
    """The report, and the series behind its means, with an entry for each frame."""
    report = report or Report()
    report.values |= {
        "frames": len(trajectory),
        "atoms": trajectory.atoms,
        "elements": [chemical_symbols[z] for z in np.unique(trajectory.numbers)],
        "frame_interval_fs": trajectory.interval_fs,
    }
    if trajectory.cells is None:
        report.missing.append(
            "No cell, so no density, g(r) or S(k), and bonds across its faces are missed. "
            "Give it with --cell."
        )
    elif trajectory.atoms / trajectory.volumes.min() > _DENSEST_PER_A3:
        raise InputError(
            f"The cell holds {trajectory.atoms} atoms in only {trajectory.volumes.min():.3g} Å³. "
            "Check the unit of its lengths."
        )
    if trajectory.constraints:
        report.warnings.append(
            f"Constraints remove {trajectory.constraints} degrees of freedom. The temperature "
            "allows for that. Pressure, diffusion and heat capacity do not."
        )
    followed = _can_be_followed(trajectory, report)
    series = _structure(report, trajectory, options, followed)
    if trajectory.cells is not None:
        report_structure_factor(report, trajectory, options.k_max_per_A)
    if followed:
        _motion(report, trajectory)
    report_phase(report, trajectory)
    return report, series


def _can_be_followed(trajectory: Trajectory, report: Report) -> bool:
    lost = "so no diffusion, vibrations, rotation or lifetimes."
    if len(trajectory) < diffusion.FEWEST_FRAMES:
        report.missing.append(f"Under {diffusion.FEWEST_FRAMES} frames, {lost}")
    elif trajectory.uneven_from is not None:
        report.missing.append(
            f"The time between frames changes at frame {trajectory.uneven_from} (counted from 0), "
            f"{lost} Choose an even stretch with --frames."
        )
    elif trajectory.interval_fs is None:
        report.missing.append(f"No times, {lost} Give the time between frames with --timestep.")
    elif (steps := Paths(trajectory).step_sizes()) is None:
        cause = "Atoms move nearly half the cell between frames"
        if trajectory.cells is None:
            cause = "Atoms jump across the sample, as if wrapped into a cell that needs --cell"
        report.missing.append(
            f"{cause}, {lost} If the positions were never wrapped, say so with --unwrapped."
        )
    else:
        if steps.max() > _JUMP * np.median(steps) > 0:
            report.warnings.append(
                f"The atoms jump at frame {steps.argmax() + 1} (counted from 0), which spoils "
                "diffusion and spectra. Check that pieces are in order and that none is missing."
            )
        return True
    return False


def _structure(report: Report, trajectory: Trajectory, options: Options, followed: bool) -> Series:
    rule = Rule.chosen(options.coordination, trajectory)
    shell = FirstShell(trajectory, rule) if rule else None
    molecules = None
    if PHOSPHORUS in trajectory.numbers:
        molecules = Phosphorus(trajectory, options.bond_A, followed)
    radial = Radial(trajectory, options.r_max_A)
    reach = max(rule.radius_A if rule else 0.1, options.bond_A if molecules else 0.1)
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    for block, batch in trajectory.batches():
        bonds = bonds_within(batch, reach)
        for name, values in molecules.add(block, batch, bonds).items() if molecules else ():
            pieces[name].append(values)
        classes = shell.add(block, batch, bonds) if shell else None
        if trajectory.cells is not None:
            radial.add(block, batch, classes)

    series = {name: np.concatenate(parts) for name, parts in pieces.items()}
    for name, values in series.items():
        report.put_mean(name, "", values)
    if trajectory.cells is not None:
        radial.report(report, shell.coordination.common_classes if shell else [])
        widths = 1 / np.linalg.norm(np.linalg.inv(trajectory.cells), axis=1)
        report.values["half_cell_A"] = float(widths.min() / 2)
    if shell:
        series |= shell.report(report)
    else:
        report.missing.append(
            "g(r) has no first shell, so no coordination, angles or order. Give a radius with "
            "--coordination."
        )
    return series | (molecules.report(report) if molecules else {})


def _motion(report: Report, trajectory: Trajectory) -> None:
    diffusion.report_diffusion(report, trajectory)
    if (trajectory.interval_fs or 0.0) > vibrations.LONGEST_INTERVAL_FS:
        report.missing.append(
            f"No vibrations: they need frames at most {vibrations.LONGEST_INTERVAL_FS:g} fs apart."
        )
        return
    vibrations.report_vibrations(report, trajectory)
    if trajectory.velocities is None:
        report.warnings.append("The vibrations are from differences of positions, not velocities.")
