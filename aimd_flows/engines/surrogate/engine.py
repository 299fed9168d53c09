"""What both modes of the surrogate share. Its settings say which of them an instance has."""

from collections.abc import Collection, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar, Self

from ase import Atoms

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.lammps.engine import LAMMPSEngine
from aimd_flows.engines.protocol import Capabilities, Estimate, Resources
from aimd_flows.engines.registry import SURROGATE, engine_class
from aimd_flows.engines.surrogate.description import frozen_sentences, sentences
from aimd_flows.errors import InputError
from aimd_flows.md.dynamics import default_timestep_fs
from aimd_flows.mlip.settings import FrozenSettings, Settings
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.model import checker_of, is_frozen
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import Conditions

_FRAME_STEPS = 10
# A rung of a few ps must settle within one.
_THERMOSTAT_STEPS = 50
_BAROSTAT_STEPS = 250
#: Of DFT dynamics, that cost as much as a frame with no history to start from.
STEPS_PER_LABEL = 3.0
_MODES = {True: "frozen:FrozenEngine", False: "on_the_fly:OnTheFlyEngine"}


class SurrogateEngine:
    theory: ClassVar[str] = SURROGATE
    capabilities = Capabilities(stress=True, native_dynamics=True)
    numerical_keys: ClassVar[tuple[str, ...]] = ()  # spec/model.py lists them
    packages: ClassVar[tuple[str, ...]] = ("lammps",)
    segment_seconds: ClassVar[float] = 20.0
    stop_seconds: ClassVar[float] = 4.0
    exact_ensembles: ClassVar[tuple[str, ...]] = LAMMPSEngine.exact_ensembles
    _seconds_per_atom_step: float

    def __new__(cls, settings: Mapping[str, Any], resources: Resources) -> Self:
        return super().__new__(resolve_name(f"{__package__}.{_MODES[is_frozen(settings)]}"))

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        self._resources, teacher = resources, checker_of(settings)
        self._reference = engine_class(teacher["name"])(teacher, resources)

    @staticmethod
    def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
        return SurrogateEngine.capabilities

    @staticmethod
    def installation() -> str:
        return LAMMPSEngine.installation()

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        raise InputError("engine.name: name the DFT engine here, and add a `learn` block.")

    @staticmethod
    def describe(
        settings: Mapping[str, Any],
        ensembles: Collection[str],
        dynamics: DynamicsSpec | None = None,
    ) -> str:
        if is_frozen(settings):
            frozen = FrozenSettings.model_validate(settings)
            return " ".join(frozen_sentences(frozen, ensembles, dynamics))
        return " ".join(sentences(Settings.model_validate(settings), ensembles, dynamics))

    def timescales(self, atoms: Atoms) -> Timescales:
        step_fs = default_timestep_fs(atoms)
        times_fs = _THERMOSTAT_STEPS * step_fs, _BAROSTAT_STEPS * step_fs
        return Timescales(step_fs, *times_fs, frame_interval_steps=_FRAME_STEPS)

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        plain = {"ensemble": "nvt", "thermostat": "nose-hoover"}  # the DFT takes no steps
        dft = self._reference.estimate(atoms, conditions.model_copy(update=plain))
        labelling = STEPS_PER_LABEL * dft.seconds_per_step / self._dft_interval(conditions)
        return dft._replace(seconds_per_step=self._seconds_per_atom_step * len(atoms) + labelling)

    def evaluate(
        self, atoms: Atoms, temperature_K: float, folder: Path, with_levels: bool = True
    ) -> tuple[Atoms, Eigenvalues | None]:
        """By the reference, which alone has eigenvalues."""
        return self._reference.evaluate(atoms, temperature_K, folder, with_levels)

    def _dft_interval(self, conditions: Conditions) -> int:
        return conditions.levels_interval_steps
