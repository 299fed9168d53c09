"""Any fitted potential as an ASE calculator."""

import math
import os
import warnings
from numbers import Real
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from aimd_flows.engines.protocol import RESULTS
from aimd_flows.errors import InputError
from aimd_flows.mlip.ace.calculator import ACECalculator
from aimd_flows.mlip.ace.evaluation import Evaluator
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.dispersion import Dispersion
from aimd_flows.mlip.labels import COOLED, COOLING, KELVIN, is_bulk
from aimd_flows.mlip.pod.calculator import PODCalculator
from aimd_flows.mlip.potentials import AnyPotential, potential_content, unpack_potential
from aimd_flows.spec.blocks import suggestion

GRADE = "extrapolation_grade"
_KELVIN_MARGIN = 1.25  # beyond the labels' electronic temperatures


class SurrogateCalculator(Calculator):
    """Energies, forces and stress from a ready potential, or from one that `fit` made.

    `energy` and `free_energy` are both that of which the forces are the derivative, and so include
    the electrons' -TS. `get_property` gives two more results: `entropy_term`, which is that TS in
    eV, from a potential that depends on the electrons' temperature, and `extrapolation_grade`.
    Nothing stops a run at a high grade: over 3, the results are not to be trusted.

    Args:
        potential: A ready one's name, a folder from `fit`, or a potential's `.npz` file.
        electronic_temperature_K: For a potential that depends on it, usually the ions'
            temperature. By default it is the mean of its labels', and a warning says so.
        dispersion: "d3" or "d3bj", added as the pyscf engine would for the labels' functional.
    """

    implemented_properties = [*RESULTS, "entropy_term", GRADE]
    default_parameters = {"electronic_temperature_K": None, "dispersion": None}

    def __init__(
        self,
        potential: str | os.PathLike[str],
        electronic_temperature_K: float | None = None,
        dispersion: str | None = None,
    ) -> None:
        super().__init__(
            potential=potential,
            electronic_temperature_K=electronic_temperature_K,
            dispersion=dispersion,
        )

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change any of the arguments."""
        known = ["potential", *self.default_parameters]
        for name in changes.keys() - set(known):
            raise InputError(f"{name}: there is no such argument. {suggestion(name, known)}")
        if "potential" in changes:
            changes["potential"] = source = _named(changes["potential"])
            content = potential_content(source, Path(), "potential")
            potential = unpack_potential(content, f"potential: {source}")
        else:
            potential = self.potential
        given = self.parameters | changes
        dispersion = _dispersion(potential, given["dispersion"])
        kelvin = _electrons_K(potential, given["electronic_temperature_K"])
        self.potential: AnyPotential = potential
        #: The one in use, or None if the labels have none, or it is not known.
        self.electronic_temperature_K = kelvin
        self._inner = calculator_for(potential, kelvin, dispersion)
        self.reset()
        return super().set(**changes)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if system_changes or not self.results:
            self.results = {}
            self._inner.calculate(self.atoms)
            self.results = dict(self._inner.results)
        if not depends_on_electrons(self.potential):  # its TS is not zero, but unknown
            self.results.pop("entropy_term", None)
        if GRADE in (properties or ()):  # it adds much to the cost of a step
            self.results[GRADE] = grade_of(self._inner)


def calculator_for(
    potential: AnyPotential, temperature_K: float | None, dispersion: Dispersion | None = None
) -> ACECalculator | PODCalculator:
    """With no checks. The temperature is the electrons', for a potential that depends on it."""
    if not isinstance(potential, ACEPotential):
        return PODCalculator(potential)
    return ACECalculator(lambda x: Evaluator(potential, x, temperature_K, dispersion=dispersion))


def grade_of(calculator: ACECalculator | PODCalculator) -> float:
    """Of the last atoms."""
    if isinstance(calculator, PODCalculator):
        return calculator.grade()
    return calculator.evaluator.grade()


def depends_on_electrons(potential: AnyPotential) -> bool:
    return isinstance(potential, ACEPotential) and potential.reference_K is not None


def beyond_labels(potential: ACEPotential, temperature_K: float) -> str | None:
    """A warning, if the electrons' free energy is extrapolated at this temperature."""
    known = [label.info for label in potential.labels if is_bulk(label)]
    low = min(info[KELVIN] * (COOLED if COOLING in info else 1) for info in known)
    high = max(info[KELVIN] for info in known)
    if low / _KELVIN_MARGIN <= temperature_K <= high * _KELVIN_MARGIN:
        return None
    return (
        f"The labels tell of electrons at {low:.0f} to {high:.0f} K, so their free energy at "
        f"{temperature_K:g} K is extrapolated."
    )


def _named(potential: object) -> str:
    if not isinstance(potential, str | os.PathLike):
        raise InputError(
            f"potential: give a ready one's name or a folder from `fit`, not {potential!r:.60}."
        )
    return os.fsdecode(potential)


def _electrons_K(potential: AnyPotential, given: Any) -> float | None:
    field, fixed_K = "electronic_temperature_K", potential.electronic_temperature_K
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if given is not None and not (is_number and 0 <= given < math.inf):
        raise InputError(f"{field}: give a number of kelvin, zero or more, not {given!r}.")
    if not isinstance(potential, ACEPotential) or potential.reference_K is None:
        if given not in (None, fixed_K):
            reason = "does not depend on it" if fixed_K is None else f"is for {fixed_K:g} K alone"
            raise InputError(f"{field}: this potential {reason}. Leave the argument out.")
        return fixed_K
    if given is None and fixed_K is not None:
        return fixed_K
    if given is None:
        warning: str | None = (
            f"The potential depends on the electrons' temperature, and takes its labels' mean, "
            f"{potential.reference_K:.0f} K. Give the ions' temperature as {field}."
        )
    else:
        warning = beyond_labels(potential, given)
    if warning:
        warnings.warn(warning, stacklevel=2)
    return potential.reference_K if given is None else float(given)


def _dispersion(potential: AnyPotential, name: Any) -> Dispersion | None:
    if name is None:
        return None
    teacher = potential.teacher
    if not isinstance(potential, ACEPotential):
        raise InputError(
            "dispersion: it cannot be added to a linear POD potential. Fit its labels anew with "
            "`aimd-flows fit`."
        )
    if teacher is None or teacher["name"] != "pyscf":
        raise InputError(
            "dispersion: it is only for labels from the pyscf engine, whose functional is known. "
            "Leave the argument out."
        )
    if teacher.get("dispersion"):
        raise InputError("dispersion: the labels already include it. Leave the argument out.")
    if name not in ("d3", "d3bj"):
        raise InputError(f"dispersion: give 'd3', 'd3bj' or None, not {name!r}.")
    from aimd_flows.engines.pyscf.method import resolve_method  # slow to import

    resolve_method([], teacher["xc"], dispersion=name)  # or D3 lacks the functional
    return Dispersion(teacher["xc"], name)
