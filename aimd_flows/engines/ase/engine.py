"""The engine protocol, served by any ASE calculator."""

import json
import math
from collections.abc import Collection, Mapping
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import numpy as np
from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.ase.calculator import ExternalCalculator, imported
from aimd_flows.engines.ase.settings import ASEBlock, Settings
from aimd_flows.engines.ase.trial import LONGEST_SECONDS, Trial, try_out
from aimd_flows.engines.calculator_engine import CalculatorEngine
from aimd_flows.engines.protocol import Capabilities, Estimate, Resources, Segment
from aimd_flows.engines.provenance import versions_behind
from aimd_flows.engines.registry import ASE_CALCULATOR, fingerprint
from aimd_flows.errors import InputError
from aimd_flows.md.description import integrator_sentence
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.model import NUMERICAL_KEYS
from aimd_flows.spec.rungs import Conditions

_LEAST_MEMORY_GB = 0.3
_NO_STRESS = "The calculator gives no stress, so there is no pressure or enthalpy"
_NO_EIGENVALUES = (
    "The calculator's eigenvalues were not saved: the analysis takes one spin, some empty states, "
    "and a known number of electrons"
)
_FULL_BELOW_FERMI_eV = 2.0
_ELECTRON_COUNT_TOLERANCE = 0.02
# These ignore a misspelt argument, and so would run with a default such as sigma = 1 Å.
_PAIR_POTENTIALS = ("ase.calculators.lj.LennardJones", "ase.calculators.morse.MorsePotential")
_trials: dict[tuple[str, str], Trial] = {}  # by settings and formula


class ASEEngine(CalculatorEngine):
    """Only `resolve`, `estimate` and what computes import the calculator."""

    theory: ClassVar[str] = ASE_CALCULATOR

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        super().__init__(settings, resources)
        self._own = Settings.model_validate(settings)

    @staticmethod
    def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
        return Capabilities(
            stress=settings.get("stress", True),
            eigenvalues=settings.get("eigenvalues", False),
            moments_and_charges=True,
        )

    @staticmethod
    def installation() -> str:
        return f"ASE {version('ase')}"

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        given = ASEBlock.read(dict(block), "engine")
        numerical, settings = given.numerical_keys(), given.with_files(beside)
        if given.calculator in _PAIR_POTENTIALS:
            _require_known_arguments(given, imported(settings).default_parameters)
        if given.seconds_per_step:  # it may not run on this machine
            able = _abilities(imported(settings), given.stress)
        else:
            with TemporaryDirectory() as scratch:
                able = _abilities(ExternalCalculator(settings, Path(scratch)).inner, given.stress)
        return settings.model_dump() | able | {NUMERICAL_KEYS: numerical}

    @staticmethod
    def describe(
        settings: Mapping[str, Any],
        ensembles: Collection[str],
        dynamics: DynamicsSpec | None = None,
    ) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in settings["arguments"].items())
        sentences = [
            f"{'Energies, forces and stresses' if settings['stress'] else 'Energies and forces'} "
            f"came from the calculator {settings['calculator']}, with "
            f"{f'the arguments {arguments}' if arguments else 'its default arguments'}, through "
            "the Atomic Simulation Environment (Larsen et al., J. Phys.: Condens. Matter 29, "
            "273002, 2017).",
            "[Name and cite its model and level of theory, which aimd-flows does not know.]",
        ]
        if ensembles:
            sentences.append(integrator_sentence(ensembles, dynamics))
        return " ".join(sentences)

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> ExternalCalculator:
        return ExternalCalculator(self._own, folder / "calculator")

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        if conditions.ensemble == "npt" and not self._own.stress:
            raise InputError(
                f"engine.calculator: {self._own.calculator} gives no stress here, and NPT needs "
                "it. Give a density in place of the pressure, or use a calculator with stress."
            )
        warnings = [] if self._own.stress else [f"{_NO_STRESS}."]
        trial = self._trial(atoms)
        if trial.error and "converge" not in trial.error.lower():
            named = trial.error.startswith("engine.")
            raise InputError(trial.error if named else f"engine.calculator: {trial.error}")
        if trial.error:  # which may be the fault of a trial structure alone
            warnings.append(f"In a trial, {trial.error} The time is a guess.")
        elif trial.seconds is None:
            warnings.append(
                f"A trial of the calculator did not end in {LONGEST_SECONDS:g} s, so the time is "
                "a lower limit. Give engine.seconds_per_step if you know it."
            )
        memory_GB = max(_LEAST_MEMORY_GB, trial.memory_GB)
        return Estimate(trial.seconds or LONGEST_SECONDS, memory_GB, memory_GB, tuple(warnings))

    def _trial(self, atoms: Atoms) -> Trial:
        if self._own.seconds_per_step:
            return Trial(self._own.seconds_per_step)
        settings = json.dumps([fingerprint(self.settings), self._own.arguments, self._own.stress])
        key = settings, atoms.get_chemical_formula()
        if key not in _trials:
            _trials[key] = try_out(self._own, atoms, self.resources.threads)
        return _trials[key]

    def eigenvalues(self, calculator: ExternalCalculator, step: int) -> Eigenvalues | None:
        if not self._own.eigenvalues:
            return None
        with calculator.in_folder() as inner:
            try:
                return _eigenvalues(inner, step)
            except AttributeError, NotImplementedError, RuntimeError:  # as ASE says "not here"
                return None

    def columns(self, calculator: ExternalCalculator) -> dict[str, float]:
        if not self._own.eigenvalues:
            return {}
        if (found := self.eigenvalues(calculator, 0)) is None:
            return {"gap_eV": math.nan, "fermi_eV": math.nan}
        return {"gap_eV": found.gap_eV, "fermi_eV": found.fermi_eV}

    def annotate(self, segment: Segment, calculator: ExternalCalculator) -> None:
        if not self._own.stress:
            segment.notes.append(_NO_STRESS)
        if self._own.eigenvalues and math.isnan(segment.series[-1]["gap_eV"]):
            segment.notes.append(_NO_EIGENVALUES)
        segment.versions.update(versions_behind(type(calculator.inner).__module__))


def _require_known_arguments(given: ASEBlock, known: Collection[str]) -> None:
    for name in given.arguments:
        if name not in known:
            raise InputError(
                f"engine.arguments: {given.calculator} would ignore {name!r}. "
                + suggestion(name, known)
            )


def _abilities(calculator: Any, stress_wanted: bool) -> dict[str, bool]:
    """Of a calculator, or as far as its class or factory tells."""
    properties = getattr(calculator, "implemented_properties", None)
    if not properties or not isinstance(properties, Collection):
        properties = ("forces", "stress")
    if "forces" not in properties:
        raise InputError("engine.calculator: it gives no forces. Choose one that does.")
    methods = ("get_eigenvalues", "get_fermi_level")
    return {
        "stress": stress_wanted and "stress" in properties,
        "eigenvalues": all(hasattr(calculator, name) for name in methods),
    }


def _eigenvalues(calculator: Any, step: int) -> Eigenvalues | None:
    if calculator.get_number_of_spins() != 1:
        return None
    count = len(calculator.get_ibz_k_points())
    weights = np.asarray(calculator.get_k_point_weights() if count > 1 else [1], dtype=float)
    if weights.shape != (count,):
        return None
    # A point without weight is on a band path, and no part of the density.
    points = np.flatnonzero(weights > 0).tolist()
    weights = weights[points] / weights.sum()
    levels_eV = [np.asarray(calculator.get_eigenvalues(kpt=k, spin=0)) for k in points]
    fermi_eV = float(calculator.get_fermi_level())
    if hasattr(calculator, "get_number_of_electrons"):
        electrons = round(calculator.get_number_of_electrons())
    elif count == 1:
        occupations = np.asarray(calculator.get_occupation_numbers(kpt=0, spin=0))
        # Some programs count a full level as 1, and others as 2.
        electrons = round(occupations.sum() * (1 if occupations.max() > 1.5 else 2))
    else:
        # Some also put the weight in, so the unit is the lowest band, which must be full.
        if max(row[0] for row in levels_eV) > fermi_eV - _FULL_BELOW_FERMI_eV:
            return None
        rows = [np.asarray(calculator.get_occupation_numbers(kpt=k, spin=0)) for k in points]
        counted = 2 * weights @ [row.sum() / row[0] for row in rows]
        if not abs(counted - np.rint(counted)) < _ELECTRON_COUNT_TOLERANCE:
            return None
        electrons = round(counted)
    found = Eigenvalues.over_kpoints(step, levels_eV, weights, fermi_eV, electrons)
    return found if found.level_weights.sum() > (electrons + 1) / 2 + 1e-6 else None
