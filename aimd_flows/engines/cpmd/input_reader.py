"""What a person's own CPMD input says about its dynamics and its model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.engines.cpmd import keywords
from aimd_flows.engines.cpmd.input_system import read_cell, read_species
from aimd_flows.engines.cpmd.physics import FS_PER_AU
from aimd_flows.engines.cpmd.sections import Section, without_remark
from aimd_flows.errors import InputError

NOSE = "Nosé-Hoover"
LANGEVIN = "Langevin"
BERENDSEN = "Berendsen"
RESCALING = "velocity rescaling"
_LARGEST_INPUT_BYTES = 5_000_000
_DEFAULT_TIMESTEP_AU = 5.0
_GPA_PER_KBAR = 0.1
_STEERED = "The input anneals, damps or ramps the temperature, so the means are of no one state"
_CONSTRAINED = "The input has constraints, restraints or metadynamics, so the means are biased"


@dataclass(frozen=True)
class MDInput:
    atoms: Atoms  # species, masses and cell, in CPMD's order and axes, with no positions
    method: str
    timestep_fs: float
    thermostat: str | None  # of the ions, if one acts
    temperature_K: float | None  # None: nothing holds it
    pressure_GPa: float | None  # None: the cell is fixed
    isotropic_npt: bool
    functional: str
    cutoff_Ry: float | None
    pseudopotentials: list[str]
    model: dict[str, Any]  # spin, charge, k-points and so on, where they are not the plain ones
    degrees_of_freedom: int | None  # None: constraints have taken some
    centre_moves: bool  # the centre of mass
    inexact: str | None  # why its fluctuations are not those of its ensemble
    notes: list[str]

    @property
    def conditions(self) -> tuple:
        """What must be the same in runs that are averaged together."""
        volume = None if self.pressure_GPa is not None else round(self.atoms.cell.volume, 3)
        system = str(self.atoms.symbols), tuple(self.atoms.get_masses().round(2)), volume
        model = self.functional, self.cutoff_Ry, repr(self.model), *self.pseudopotentials
        state = self.thermostat, self.inexact, self.temperature_K, self.pressure_GPa
        return self.method, self.timestep_fs, *state, *system, *model


def is_md_input(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size > _LARGEST_INPUT_BYTES:
        return False
    text = _text(path)
    return "PROGRAM CPMD STARTED" not in text and _control(text).has("dynamics")


def read_md_input(path: Path) -> MDInput:
    try:
        return _read(_text(path), path.parent)
    except (ValueError, AssertionError) as error:  # ASE asserts that a cell's angles fit together
        raise InputError(f"{path}: {str(error) or 'the angles of CELL are impossible'}.") from None


def departures(text: str, ensemble: str, temperature_K: float) -> list[str]:
    """How the user's extra keywords or template take one of our inputs out of its ensemble."""
    control = _control(text)
    try:
        thermostat = _thermostat(control)
        steered = _is_steered(control, thermostat)
        held_K = _temperature_K(control) if thermostat else None
    except ValueError:  # CPMD will stop, and say why
        return []
    reason = _inexact(control, thermostat, steered, _is_constrained(Section(text, "ATOMS", {})))
    asked_K = None if ensemble == "nve" else float(f"{temperature_K:g}")
    if reason is None and held_K != asked_K:
        reason = f"the ions are held at {held_K:g} K" if held_K else "the ions have no thermostat"
    if reason is None:
        return []
    return [
        f"With engine.keywords or engine.template, {reason}. This is not the {ensemble.upper()} "
        "that was asked for, so do not use its heat capacity"
    ]


def not_canonical(thermostat: str | None) -> str | None:
    if thermostat in (BERENDSEN, RESCALING):
        return f"the thermostat ({thermostat}) does not give canonical fluctuations"
    return None


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8-sig", errors="replace") + "\n"


def _control(text: str) -> Section:
    return Section(text, "CPMD", keywords.CONTROL)


def _read(text: str, folder: Path) -> MDInput:
    control, system = _control(text), Section(text, "SYSTEM", keywords.SYSTEM)
    dft, atoms = Section(text, "DFT", keywords.DFT), Section(text, "ATOMS", {})
    _require_readable(control, system)
    files, species = read_species(atoms, folder)
    species.set_cell(read_cell(system))
    thermostat, constrained = _thermostat(control), _is_constrained(atoms)
    steered = _is_steered(control, thermostat)
    pressure_GPa, notes = _pressure_GPa(control, system)
    notes += _notes(control, system, dft, thermostat)
    if steered:
        notes.append(_STEERED)
    if constrained:
        notes.append(_CONSTRAINED)
    # With a chain for each species or coordinate, CPMD counts the centre of mass in.
    many_chains = _has(control, "nose", "MASSIVE", "ULTRA")
    kicked = thermostat == LANGEVIN and _has(control, "langevin", "MOVECM", "MOVECOM")
    return MDInput(
        atoms=species,
        method=_method(control),
        timestep_fs=_timestep_au(control) * FS_PER_AU,
        thermostat=thermostat,
        temperature_K=_temperature_K(control) if thermostat else None,
        pressure_GPa=pressure_GPa,
        isotropic_npt=_has(control, "variable cell", "NPT") and system.has("isotropic"),
        functional=_functional(dft),
        cutoff_Ry=system.number("cutoff"),
        pseudopotentials=files,
        model=_model(control, system, dft, Section(text, "VDW", {})),
        degrees_of_freedom=None if constrained else 3 * len(species) - (0 if many_chains else 3),
        centre_moves=(many_chains or kicked) and not control.has("still centre"),
        inexact=_inexact(control, thermostat, steered, constrained),
        notes=notes,
    )


def _has(section: Section, keyword: str, *options: str) -> bool:
    return any(entry.has(*options) for entry in section.all(keyword))


def _require_readable(control: Section, system: Section) -> None:
    options = {
        "dynamics": ("FILE", "CLASSICAL", "EH", "EHRENFEST", "BD"),
        "variable cell": ("SHOCK",),
        "nose": ("CAFES", "LOCAL"),  # several temperatures
        "trajectory": ("BINARY", "BIN", "RANGE"),
    }
    refused = control.all("unreadable") + system.all("not periodic")
    for keyword, words in options.items():
        refused += [entry for entry in control.all(keyword) if entry.has(*words)]
    if refused:
        raise ValueError(
            f"a run with {refused[0].line!r} cannot be imported. Only ground-state dynamics of a "
            "periodic cell at one state point can, with all atoms in a text trajectory"
        )


def _method(control: Section) -> str:
    if control.has("free energy"):
        return "free-energy"
    asked = _has(control, "dynamics", "BO") and not _has(control, "dynamics", "CP")
    return "bo" if asked or control.has("diagonalisation") else "cp"


def _timestep_au(control: Section) -> float:
    timestep_au = _DEFAULT_TIMESTEP_AU
    for entry in control.all("timestep"):
        if entry.has("IONS", "ION") or not entry.has("ELECTRONS", "ELECTRON"):
            (timestep_au,) = entry.numbers()
    if timestep_au <= 0:
        raise ValueError("TIMESTEP must be more than zero")
    return timestep_au


def _ignored_thermostats(control: Section) -> list[str]:
    """Those that CPMD's integrator for this kind of cell never calls."""
    if not control.has("variable cell"):
        return []
    if _has(control, "variable cell", "NPT"):
        return ["langevin"]
    # NOSE IONS still turns the other two off.
    return ["langevin", "nose", "berendsen", "tempcontrol"] if control.has("nose") else ["langevin"]


def _thermostat(control: Section) -> str | None:
    """NOSE IONS turns off the two that rescale. If one of those acts, it spoils LANGEVIN."""
    names = {"nose": NOSE, "berendsen": BERENDSEN, "tempcontrol": RESCALING, "langevin": LANGEVIN}
    ignored = _ignored_thermostats(control)
    acting = (name for key, name in names.items() if control.has(key) and key not in ignored)
    return next(acting, None)


def _temperature_K(control: Section) -> float:
    """CPMD has one variable for the starting temperature and the target, so the last line wins."""
    return control.number("temperature", "nose", "berendsen", "tempcontrol") or 0.0


def _is_steered(control: Section, thermostat: str | None) -> bool:
    for entry in control.all("annealing"):  # with no option it acts on everything
        if entry.has("IONS") or not entry.has("ELECTRONS", "ELECTRON", "CELL"):
            return True
    if thermostat is None:
        return False
    return _has(control, "temperature", "RAMP") or _temperature_K(control) == 0


def _is_constrained(atoms: Section) -> bool:
    text = "\n".join(atoms.lines)
    if re.search("META.*DYNAMICS|SADDLE.*POINT", text):
        return True
    block = re.search(r"CONSTRAINT.*\n((?:.*\n)*?).*END.*CONSTR", text)
    lines = block[1].splitlines() if block else []
    return any(re.search("FIX(?! +COM)|RESTRAINT", line) for line in lines)


def _inexact(
    control: Section, thermostat: str | None, steered: bool, constrained: bool
) -> str | None:
    if steered:
        return "the temperature is annealed, damped or ramped"
    if constrained:
        return "the atoms are constrained or biased"
    if _has(control, "langevin", "CUSTOM"):
        return "a custom Langevin thermostat need not give canonical fluctuations"
    if thermostat is None and control.has("rescale"):
        return "RESCALE OLD VELOCITIES changes the energy at each restart"
    return not_canonical(thermostat)


def _pressure_GPa(control: Section, system: Section) -> tuple[float | None, list[str]]:
    """The barostat's target, and notes on it."""
    if not control.has("variable cell"):
        return None, []
    if (entry := system.last("stress")) is None:
        return _GPA_PER_KBAR * (system.number("pressure") or 0.0), []
    stress = _GPA_PER_KBAR * np.reshape(entry.numbers(9), (3, 3))
    if system.has("isotropic", "z only"):
        return 0.0, [
            "With ISOTROPIC or ZFLEXIBLE CELL, CPMD 4.3 ignores the STRESS TENSOR in &SYSTEM. The "
            f"target was 0 GPa, not {np.trace(stress) / 3:g}: give it as PRESSURE"
        ]
    pressure_GPa = round(float(np.trace(stress)) / 3, 12)
    if np.allclose(stress, pressure_GPa * np.eye(3)):
        return pressure_GPa, []
    return pressure_GPa, [
        "The target stress is not hydrostatic. The target pressure is a third of its trace, and "
        "the enthalpy lacks the work of the rest"
    ]


def _functional(dft: Section) -> str:
    entries = dft.all("functional")[-1:] + dft.all("parts")
    text = " ".join(without_remark(entry.line) for entry in entries)
    return text.removeprefix("FUNCTIONAL").strip() or "LDA"


def _model(control: Section, system: Section, dft: Section, vdw: Section) -> dict[str, Any]:
    model: dict[str, Any] = {}
    if control.has("free energy"):
        model["electronic_temperature_K"] = max(control.number("electron temperature") or 0.0, 0.0)
    if control.has("spin"):
        model["spin"] = ", ".join(["LSD", *(entry.text for entry in system.all("multiplicity"))])
    if charge := system.number("charge"):
        model["charge"] = charge
    if kpoints := system.last("kpoints"):
        model["kpoints"] = kpoints.text
    if (dispersion := control.last("dispersion")) and not dispersion.has("OFF"):
        kinds = re.findall(r"DFT-D\d", " ".join(vdw.lines))
        model["dispersion"] = " ".join([dispersion.text, *kinds[:1]])
    if others := [
        entry.text for section in (control, dft, system) for entry in section.all("model")
    ]:
        model["other_model_keywords"] = others
    return model


def _notes(
    control: Section, system: Section, dft: Section, thermostat: str | None
) -> Iterator[str]:
    for line in control.obeyed_remarks + system.obeyed_remarks + dft.obeyed_remarks:
        yield f"CPMD 4.3 obeys the line {line!r}, since it has no comments, and so it was read"
    for entry in control.all(*_ignored_thermostats(control)):
        yield f"With this kind of variable cell, CPMD 4.3 ignores {without_remark(entry.line)}"
    if reason := not_canonical(thermostat):
        yield f"Means may be used, but {reason}"
    if not control.has("variable cell") and _has(control, "restart", "CELL", "ALL"):
        yield "The cell came from a RESTART. Densities hold only if it is the input's CELL"
    if system.has("z only") and control.has("variable cell"):
        yield "The cell varied only along z, so only that component of the stress was held"
    if any("CSTEPS" in entry.line for entry in control.all("extrapolation")):
        yield "With CSTEPS the SCF stops after so many iterations, whether converged or not"
    if system.number("charge"):
        yield "The cell is charged, so its energy and pressure depend on the uniform background"
