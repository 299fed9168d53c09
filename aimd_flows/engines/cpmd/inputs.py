"""CPMD's input files for one system, from templates/cpmd/input.inp.j2 or the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from jinja2 import TemplateError

from aimd_flows.engines.cpmd import kpoints, physics, pseudopotentials
from aimd_flows.engines.cpmd.layout import Layout, cell_parameters
from aimd_flows.engines.cpmd.settings import LINE_LENGTH, Settings
from aimd_flows.errors import InputError
from aimd_flows.shipped import render_template, render_text
from aimd_flows.spec import units
from aimd_flows.spec.kpoints import KPoints
from aimd_flows.spec.rungs import Conditions

_EWALD_REACH_BOHR = 8.0  # of CPMD's real-space sum, at its default width of the ions


@dataclass(frozen=True)
class Inputs:
    """`reference_a` is the reference cell's first length in bohr, or None for a fixed cell.

    `kpoints_from` stands in for the atoms where `kpts` depends on the cell.
    """

    settings: Settings
    atoms: Atoms
    temperature_K: float
    reference_a: float | None = None
    kpoints_from: Atoms | None = None

    @classmethod
    def first(cls, settings: Settings, atoms: Atoms, conditions: Conditions) -> Inputs:
        """For a start from these atoms, with a new reference cell if one is needed."""
        reference_a = physics.REFERENCE_MARGIN * Layout(atoms).cell(atoms)[0, 0]
        npt = conditions.ensemble == "npt"
        return cls(settings, atoms, conditions.temperature_K, reference_a if npt else None)

    @cached_property
    def kpoints(self) -> KPoints | None:
        """Those of `kpts`, unless that is Γ alone."""
        return kpoints.points_of(self.settings, self.kpoints_from or self.atoms)

    @property
    def has_kpoints(self) -> bool:
        return self.kpoints is not None or self.settings.kpoints_key == "keywords"

    def wavefunction(self, restart: Sequence[str] = ()) -> str:
        """Converge the electrons, and print energy, forces and stress."""
        return self._render("wavefunction", restart)

    def converged_wavefunction(self, restart: Sequence[str] = ()) -> str:
        """The same at the high cutoff of the Pulay correction."""
        return self._render("wavefunction", restart, cutoff_Ry=self.settings.pulay_cutoff_Ry)

    def levels(self) -> str:
        """Kohn-Sham levels, with empty ones, from the RESTART of a converged wavefunction."""
        return self._render("levels", self.electrons_and_atoms, states=self._all_states)

    def projection(self) -> str:
        """Project on atomic orbitals the levels in the RESTART."""
        return self._render("projection", self.electrons_and_atoms, states=self._all_states)

    def dynamics(
        self,
        conditions: Conditions,
        steps: int,
        restart: Sequence[str],
        electron_target_Ha: float,
        quench: Sequence[str] = (),
        sample: int = 1,
    ) -> str:
        every_step = self.settings.method != "cp" or conditions.ensemble == "npt"
        return self._render(
            "dynamics",
            restart,
            ensemble=conditions.ensemble,
            steps=steps,
            timestep_au=conditions.timestep_fs / physics.FS_PER_AU,
            ion_frequency_per_cm=units.wavenumber_per_cm(conditions.thermostat_time_fs),
            cell_frequency_per_cm=units.wavenumber_per_cm(conditions.barostat_time_fs),
            electron_target_Ha=electron_target_Ha,
            pressure_kbar=10 * physics.input_pressure_GPa(self.settings, self.atoms, conditions),
            cell_mass_au=self.settings.cell_mass_ratio
            * self.atoms.get_masses().sum()
            * physics.ELECTRON_MASSES_PER_AMU,
            quench=list(quench),
            sample=sample,
            stress_sample=sample if every_step else conditions.frame_interval_steps,
        )

    @property
    def electrons(self) -> list[str]:
        """The RESTART items that bring back the electrons alone."""
        smeared = self.settings.method == "free-energy"
        return ["WAVEFUNCTION", "DENSITY"] if smeared or self.has_kpoints else ["WAVEFUNCTION"]

    @property
    def electrons_and_atoms(self) -> list[str]:
        """The RESTART items that bring back one configuration."""
        return [*self.electrons, "COORDINATES", *(["CELL"] if self.reference_a else [])]

    @property
    def first_start(self) -> list[str]:
        """The RESTART items for converged electrons, and atoms from a GEOMETRY file."""
        return [*self.electrons, "GEOFILE"]

    def continuation(self, ensemble: str, thermostats: bool = True) -> list[str]:
        """The RESTART items that carry the dynamics on."""
        items = [*self.electrons_and_atoms, "VELOCITIES"]
        if self.settings.method == "bo":
            items.append("EXTRAP")
        if thermostats and ensemble != "nve":
            items.append("NOSEP")
            if self.settings.method == "cp":
                items.append("NOSEE")
            if ensemble == "npt":
                items.append("NOSEC")
        return items

    def write_pseudopotentials(self, folder: Path) -> None:
        for symbol, chosen in self.settings.pseudopotentials.items():
            data = pseudopotentials.contents(symbol, self.settings.xc, chosen)
            (folder / chosen.file).write_bytes(data)

    @property
    def states(self) -> int:
        """The orbitals at each k-point, in the dynamics."""
        count = physics.states(self.settings, self.atoms, self.temperature_K)
        if self.has_kpoints:
            count += physics.further_states_at_kpoints(self.settings.electrons(self.atoms))
        return count

    @property
    def _all_states(self) -> int:
        occupied = ceil(self.settings.electrons(self.atoms) / 2)
        return max(occupied + self.settings.empty_states, self.states)

    def _render(self, task: str, restart: Sequence[str], **particular: Any) -> str:
        settings, layout = self.settings, Layout(self.atoms)
        cell = layout.cell(self.atoms)
        narrowest = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0).max()
        values = {
            "task": task,
            "restart": list(restart),
            "settings": settings.model_dump(),
            "functional": pseudopotentials.FUNCTIONALS[settings.xc][0],
            "temperature_K": self.temperature_K,
            "smearing_K": physics.smearing_K(settings, self.temperature_K),
            "states": self.states,
            "cutoff_Ry": settings.npt_cutoff_Ry if self.reference_a else settings.cutoff_Ry,
            "cell": cell_parameters(cell),
            "reference_a": self.reference_a,
            "ewald_cells": max(0, ceil(_EWALD_REACH_BOHR / narrowest - 0.5)),
            "species": self._species(layout),
            "has_kpoints": self.has_kpoints,
            "kpoints": [] if self.kpoints is None else np.column_stack(self.kpoints).tolist(),
        } | particular
        if settings.template is None:
            return render_template("cpmd/input.inp.j2", **values)
        text = _own_template(settings.template, values)
        if self.kpoints is not None:
            kpoints.require_listed(text, self.kpoints)
        return text

    def _species(self, layout: Layout) -> list[dict[str, Any]]:
        grouped, positions = self.atoms[layout.order], layout.positions(self.atoms)
        return [
            self.settings.pseudopotentials[symbol].model_dump()
            | {"symbol": symbol, "mass_amu": float(grouped.get_masses()[members[0]])}
            | {"positions": positions[members].tolist()}
            for symbol, members in grouped.symbols.indices().items()
        ]


def _own_template(template: str, values: dict[str, Any]) -> str:
    try:
        text = render_text(template, **values)
    except (TemplateError, ArithmeticError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"engine.template: {error}. Correct the template.") from None
    for line in text.splitlines():
        if len(line.rstrip()) > LINE_LENGTH:
            raise InputError(
                f"engine.template: CPMD would drop the end of {line[:40]!r}…, past column "
                f"{LINE_LENGTH}. Split the line."
            )
    return text if text.endswith("\n") else text + "\n"
