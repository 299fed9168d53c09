"""The study's values, tables and methods text, and the records that can ship with a potential."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

from ase import units

from aimd_flows.analysis.report import keyed, keys
from aimd_flows.engines.kmesh import kpoints_known
from aimd_flows.engines.registry import engine_class
from aimd_flows.mlip.corrections import Record, identity, keep_correction
from aimd_flows.spec.kpoints import kpts_words
from aimd_flows.structures.cells import density_g_cm3
from aimd_flows.studies.correction.cumulants import (
    LARGEST_SECOND_ORDER_KT,
    Branch,
    Measured,
    pressure_shift_GPa,
    truncation_eV,
)
from aimd_flows.studies.correction.phases import LENIENCY, STRETCH_STEPS, formula_of
from aimd_flows.studies.correction.signature import MOLECULAR, PRESSURE
from aimd_flows.studies.protocol import Job, Study, Summary, plain
from aimd_flows.studies.running_job import RunningJob
from aimd_flows.views.table import Cell, Table

_PER_ATOM = "eV_per_atom"
_CORRECTION = "free_energy_correction"
_UNITS = {
    _CORRECTION: _PER_ATOM,
    "second_order": _PER_ATOM,
    "energy_difference": _PER_ATOM,
    "energy_scatter": _PER_ATOM,
    "pressure_difference": "GPa",
    "pressure_scatter": "GPa",
    "force_difference": "eV_per_A",
    "force_scatter": "eV_per_A",
    "ground_state_rise": _PER_ATOM,
}
_DIFFERENCED = (_CORRECTION, "energy_difference", "ground_state_rise")
_LEAST_VOLUME_CHANGE = 0.01  # of the volume, for a pressure to tell two phases apart


@dataclass(eq=False)
class Phase:
    """All that is known of one. The plan fills it in."""

    number: int
    name: str
    keys: dict[str, Any]
    settled: dict[str, Any] = field(default_factory=dict)  # by `phases.settle`
    job: Job | None = None  # of `measuring.measure`
    measured: dict[str, Any] = field(default_factory=dict)  # by that job, or as shipped
    shipped: Record | None = None
    fault: str | None = None  # why its numbers are withheld

    @classmethod
    def given(cls, number: int, keys: dict[str, Any]) -> Phase:
        return cls(number, keys.get("name") or f"phase {number}", keys)

    @property
    def temperature_K(self) -> float:
        return self.keys["temperature_K"]

    @property
    def has_values(self) -> bool:
        return "values" in self.measured and not self.fault

    @property
    def correction(self) -> Measured:
        """With its statistical error, which is all that more frames can lower."""
        return Measured(*self.measured["values"][_CORRECTION])

    @property
    def is_hopeless(self) -> bool:
        """Whether more frames would leave the second-order term too large."""
        return self._second_order_exceeds(sigmas=2.0)

    @property
    def is_sound(self) -> bool:
        return self.has_values and not self._second_order_exceeds(sigmas=0.0)

    def _second_order_exceeds(self, sigmas: float) -> bool:
        if not self.has_values:
            return False
        value, error = self.measured["values"]["second_order"]
        return -value - sigmas * error > LARGEST_SECOND_ORDER_KT * units.kB * self.temperature_K

    def take(self, error_eV: float, record: Record) -> None:
        values = record["values"] | {_CORRECTION: (record["values"][_CORRECTION][0], error_eV)}
        self.shipped, self.measured = record, {"frames": record["frames"], "values": values}

    def value(self, name: str) -> Measured | None:
        if not (self.is_sound if name == _CORRECTION else self.has_values):
            return None
        if name == _CORRECTION:
            second_eV = self.measured["values"]["second_order"][0]
            beyond_eV = truncation_eV(second_eV, units.kB * self.temperature_K)
            return Measured(self.correction.value, math.hypot(self.correction.error, beyond_eV))
        pair = self.measured["values"].get(name)
        return Measured(*pair) if pair else None

    def todict(self) -> dict[str, Any]:
        """How it counts in the key of a job that has it as an input."""
        return vars(self)


def pairs_of(found: list[Phase]) -> list[tuple[Phase, Phase]]:
    """Those at one temperature."""
    return [(a, b) for a, b in combinations(found, 2) if a.temperature_K == b.temperature_K]


def summary(study: Study, job: RunningJob, found: list[Phase]) -> Summary:
    for phase in found:
        if phase.job and phase.is_sound and phase.measured["sensitivity"]:
            campaign_folder = job.folder.resolve().parents[2]
            keep_correction(campaign_folder, phase.job.key, _record(study, phase))
    differences = [_difference(*pair) for pair in pairs_of(found)]
    warnings = [f"{_capital(x.name)}: {text}" for x in found for text in _warnings(x)]
    tables = [phases_table(found), _differences_table(differences)]
    return Summary(
        {"potential": study.engine["digest"], "phases": [_values(x) for x in found]}
        | {"differences": differences},
        warnings,
        tables=[table for table in tables if table.rows],
        methods=" ".join(_methods(study, found)),
    )


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _atoms(phase: Phase) -> int | None:
    if phase.job:
        return len(phase.job.inputs["ready"]["frame"])
    return phase.shipped["atoms"] if phase.shipped else None


def _kpts(phase: Phase) -> str | None:
    if not phase.job:
        return phase.shipped["kpts"] if phase.shipped else None
    reference = phase.job.inputs["reference"]
    return kpts_words(reference.get("kpts")) if kpoints_known(reference) else None


def _values(phase: Phase) -> dict[str, Any]:
    settled = phase.settled
    found: dict[str, Any] = {"name": phase.name, "temperature_K": phase.temperature_K}
    found["density_g_cm3"] = density_g_cm3(settled["frame"]) if settled else None
    found |= keyed("pressure", "GPa", settled["signature"][PRESSURE][:2] if settled else None)
    found |= keyed(
        "molecular_fraction", "", settled["signature"][MOLECULAR][:2] if settled else None
    )
    found |= {"crystal": settled.get("crystal"), "atoms": _atoms(phase), "kpts": _kpts(phase)}
    found |= {"frames": phase.measured.get("frames", 0), "shipped": bool(phase.shipped)}
    for name, unit in _UNITS.items():
        found |= keyed(name, unit, phase.value(name))
    return found


def _record(study: Study, phase: Phase) -> Record:
    frame = phase.settled["frame"]
    found = identity(study.engine, formula_of(frame))
    found |= {"temperature_K": phase.temperature_K, "density_g_cm3": density_g_cm3(frame)}
    found |= {key: phase.settled[key] for key in ("signature", "crystal")}
    found |= {key: phase.measured[key] for key in ("frames", "values")}
    found |= {"atoms": _atoms(phase), "kpts": _kpts(phase)}
    return plain(found | {"sensitivity_eV_per_atom": phase.measured["sensitivity"]})


def _difference(first: Phase, second: Phase) -> dict[str, Any]:
    """The second's less the first's."""
    found: dict[str, Any] = {"phases": [first.name, second.name]}
    found["temperature_K"] = first.temperature_K
    for name in _DIFFERENCED:
        a, b = first.value(name), second.value(name)
        pair = (b.value - a.value, math.hypot(a.error, b.error)) if a and b else None
        found |= keyed(name, _PER_ATOM, pair)
    shift, by_electrons, strains = None, None, None
    if branches := _branches(first, second, _CORRECTION):
        branches = [_softened(x, phase) for x, phase in zip(branches, (first, second), strict=True)]
        shift = pressure_shift_GPa(branches)
        if shift and all(x.compressibility_per_GPa for x in branches):
            strains = [x.strain(shift.value) for x in branches]
    branches = _branches(first, second, "ground_state_rise")
    if cooled := pressure_shift_GPa(branches) if branches else None:
        by_electrons = -cooled.value, cooled.error
    found |= keyed("pressure_shift", "GPa", shift)
    found |= keyed("electronic_pressure_shift", "GPa", by_electrons)
    return found | {"density_changes": strains}


def _branches(first: Phase, second: Phase, name: str) -> list[Branch] | None:
    branches = []
    for phase in (first, second):
        if not (added := phase.value(name)):
            return None
        frame = phase.settled["frame"]
        branches.append(Branch(frame.cell.volume / len(frame), added))
    change = abs(math.log(branches[0].volume_A3 / branches[1].volume_A3))
    return branches if change > _LEAST_VOLUME_CHANGE else None


def _softened(branch: Branch, phase: Phase) -> Branch:
    difference = phase.value("pressure_difference")
    return branch._replace(
        added_GPa=-difference.value if difference else 0.0,
        compressibility_per_GPa=phase.keys.get("compressibility_per_GPa", 0.0),
    )


def _warnings(phase: Phase) -> Iterator[str]:
    if phase.fault:
        yield f"its correction is withheld. {phase.fault}"
        return
    if not phase.has_values:
        yield "its correction is withheld, since the budget bought too few frames."
    elif not phase.is_sound:
        values, kT_eV = phase.measured["values"], units.kB * phase.temperature_K
        scatter_eV, second_kT = values["energy_scatter"][0], -values["second_order"][0] / kT_eV
        enough_eV = scatter_eV * math.sqrt(LARGEST_SECOND_ORDER_KT / second_kT)
        yield (
            f"its correction is withheld. The second-order term is {second_kT:.2g} kT an atom, "
            "too large to leave out those beyond it. Let the surrogate learn more, until the "
            f"energy's scatter falls from {1000 * scatter_eV:.3g} to under {1000 * enough_eV:.2g} "
            "meV/atom."
        )
    if record := phase.shipped:
        yield (
            f"its correction ships with the potential, from {record['temperature_K']:g} K and "
            f"{record['density_g_cm3']:.4g} g/cm3, so the reference was not run. Its error covers "
            "the step to this state. Give `reuse: false` to measure it anew."
        )
    if count := phase.measured.get("failures"):
        yield f"the reference failed on {count} of its frames, which are left out."
    if count := phase.measured.get("strays"):
        yield f"{count} of its runs left the phase or the trusted region, and were run again."


def _in_meV(pair: Any) -> Cell:
    return None if pair is None or pair[0] is None else (1000 * pair[0], 1000 * pair[1])


def phases_table(found: list[Phase]) -> Table:
    energies = ("energy_difference", "energy_scatter", "second_order", _CORRECTION)
    rows: list[list[Cell]] = []
    for phase in found:
        density = round(density_g_cm3(phase.settled["frame"]), 4) if phase.settled else None
        others = (phase.value(x) for x in ("pressure_difference", "force_difference"))
        rows.append([phase.name, phase.temperature_K, density, phase.measured.get("frames", 0)])
        rows[-1] += [(x.value, x.error) if x else None for x in others]
        rows[-1] += [_in_meV(phase.value(x)) for x in (*energies, "ground_state_rise")]
    columns = ["Phase", "Temperature (K)", "Density (g/cm³)", "Frames", "ΔP (GPa)", "Force (eV/Å)"]
    names = ("ΔE", "Scatter", "Second order", "Correction", "To the ground state")
    caption = (
        "ΔP, ΔE and the RMS force are the surrogate's less the reference's. The correction is "
        "added to the surrogate's free energy."
    )
    return Table("Phases", [*columns, *(f"{x} (meV/atom)" for x in names)], rows, caption)


def _differences_table(differences: list[dict[str, Any]]) -> Table:
    rows: list[list[Cell]] = []
    for x in differences:
        rows.append([" less ".join(x["phases"][::-1])])
        for name in ("energy_difference", _CORRECTION):
            rows[-1].append(_in_meV([x[key] for key in keys(name, _PER_ATOM)]))
        for name in ("pressure_shift", "electronic_pressure_shift"):
            value = x[f"{name}_GPa"]
            rows[-1].append(None if value is None else (value, x[f"{name}_error_GPa"]))
    columns = ["Phases", "ΔE (meV/atom)", "Correction (meV/atom)", "Shift (GPa)"]
    caption = (
        "If the two coexist on the surrogate, the shift takes that pressure to the reference's. "
        "The last column is the part of the reference's that is due to the electrons' entropy."
    )
    return Table("Between phases", [*columns, "By the electrons (GPa)"], rows, caption)


def _methods(study: Study, found: list[Phase]) -> Iterator[str]:
    if not (known := [x for x in found if x.has_values]):
        return
    lenient = study.engine | {"trusted_grade": LENIENCY * study.engine["trusted_grade"]}
    yield engine_class(study.engine["name"]).describe(lenient, ())
    yield correction_sentences([_values(x) for x in known])
    if spacings := [STRETCH_STEPS * x.job.inputs["stretches"] for x in known if x.job]:
        yield f"Frames were at least {min(spacings)} steps apart."


def correction_sentences(phases: list[dict[str, Any]]) -> str:
    """From the entries of `phases` that have numbers."""

    def span(key: str) -> str:
        return " to ".join(map(str, sorted({f(x[key] for x in phases) for f in (min, max)})))

    meshes = " or ".join(sorted({x["kpts"] for x in phases if x["kpts"]}))
    return (
        "Each phase's free energy was corrected to the reference by the first two cumulants of the "
        "energy difference (Zwanzig, J. Chem. Phys. 22, 1420, 1954), over "
        f"{span('frames')} frames of {span('atoms')} atoms from the surrogate's dynamics at the "
        f"phase's mean density{f', with {meshes}' if meshes else ''}. The surrogate had not "
        "learned these frames. The errors include an estimate of the third cumulant."
    )
