"""What the workflow asks of an engine, and the records that pass between them."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.calculators.singlepoint import SinglePointCalculator

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.resolve import Timescales
from aimd_flows.spec.rungs import Conditions

RESULTS = ("energy", "free_energy", "forces", "stress")
#: The electronic temperature of a static calculation, if the settings give none.
STATIC_SMEARING_K = 300.0


class Capabilities(NamedTuple):
    """What an engine can do beyond energies and forces."""

    stress: bool = False
    eigenvalues: bool = False
    native_dynamics: bool = False  # its own program integrates the motion
    moments_and_charges: bool = False  # it is told the atoms' initial ones, and their tags
    bands: bool = False  # its calculator has `get_bands(points)` and `get_number_of_electrons()`


class Resources(NamedTuple):
    """One worker's share of the machine. It never changes what is computed."""

    threads: int
    memory_GB: float


class Estimate(NamedTuple):
    seconds_per_step: float
    memory_GB: float
    minimum_memory_GB: float
    warnings: tuple[str, ...] = ()  # about the settings


@dataclass(frozen=True)
class Checkpoint:
    """The whole state after `step` steps of a rung. At step 0, `state` is the parent's or empty."""

    atoms: Atoms  # positions, momenta, masses and cell
    step: int = 0
    state: Mapping[str, np.ndarray] = field(default_factory=dict)  # the engine's own
    folder: Path | None = None  # where it was read from: any files that `state` names are there


@dataclass(frozen=True)
class Segment:
    """What followed one checkpoint, up to and including the next.

    A row of `series` has step, time_fs, temperature_K, pressure_GPa, volume_A3, density_g_cm3,
    potential_energy_eV, kinetic_energy_eV and conserved_energy_eV. It may add entropy_term_eV,
    gap_eV, pulay_GPa and columns of the engine's own, the same in every row, with NaN where they
    were not sampled. There may be a row for only some steps, evenly spaced, and the last.
    """

    checkpoint: Checkpoint
    frames: list[Atoms]  # with their results, and step and time_fs in `info`
    series: list[dict[str, float]]
    levels: list[Eigenvalues]
    notes: list[str] = field(default_factory=list)  # events that the rung's warnings must tell of
    versions: dict[str, str] = field(default_factory=dict)  # of outside programs


def clock(step: int, timestep_fs: float) -> dict[str, Any]:
    """How a row begins, and a frame's `info`."""
    return {"step": step, "time_fs": round(step * timestep_fs, 9)}


def with_results(atoms: Atoms, results: Mapping[str, Any]) -> Atoms:
    """A copy that carries these results, in ASE's names and units."""
    frame = atoms.copy()
    frame.calc = SinglePointCalculator(frame, **results)
    return frame


class Engine(Protocol):
    """One instance serves one job, so it may keep what is costly to rebuild between segments."""

    #: What kind of model it is, in a word or two, for tables and pages.
    theory: ClassVar[str]
    #: Keys of its settings that leave the model as it is. A dot reaches into a mapping.
    numerical_keys: ClassVar[tuple[str, ...]]
    #: Distributions whose versions go into a rung's provenance.
    packages: ClassVar[tuple[str, ...]]
    #: Wall time between checkpoints, long enough to hide the cost of making one.
    segment_seconds: ClassVar[float]
    #: How long it may take to reach a checkpoint when asked to stop, before it is abandoned.
    stop_seconds: ClassVar[float]
    #: Those whose fluctuations it gets right, and not only their means.
    exact_ensembles: ClassVar[tuple[str, ...]]

    def __init__(self, settings: Mapping[str, Any], resources: Resources) -> None:
        """`settings` is what `resolve` gave. They may come from an archive, so run nothing."""

    @staticmethod
    def capabilities_of(settings: Mapping[str, Any]) -> Capabilities:
        """From the resolved settings alone."""

    @property
    def capabilities(self) -> Capabilities:
        """Those of this instance's settings."""

    @staticmethod
    def installation() -> str:
        """What will run here, or an InputError that says what is missing."""

    @staticmethod
    def resolve(block: Mapping[str, Any], atoms: Atoms, beside: Path) -> dict[str, Any]:
        """Check the file's `engine` block, less its name, and fill in every default, as JSON.

        Files that it names are relative to the folder `beside`.
        """

    @staticmethod
    def describe(
        settings: Mapping[str, Any],
        ensembles: Collection[str],
        dynamics: DynamicsSpec | None = None,
    ) -> str:
        """Sentences for a methods section, on the forces and any ensembles' integrator."""

    def timescales(self, atoms: Atoms) -> Timescales:
        """The default timestep, thermostat and barostat for these atoms."""

    def estimate(self, atoms: Atoms, conditions: Conditions) -> Estimate:
        """The cost of these elements in this cell. Positions may be missing (all zero).

        Conditions under which the engine cannot run raise InputError.
        """

    def advance(
        self,
        start: Checkpoint,
        conditions: Conditions,
        max_steps: int,
        folder: Path,
        on_step: Callable[[dict[str, float]], None],
        should_stop: Callable[[], bool],
        seconds: float = math.inf,
    ) -> Segment:
        """Take from one to `max_steps` steps, for about `seconds` or until `should_stop()`.

        `on_step` gets each new row, or at least its step and temperature. `folder` is the rung's,
        for files of the engine's own; those that `start` needs must outlive this call. A failure
        raises RunError.
        """

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> BaseCalculator:
        """Its energy, free energy, forces and stress for structures of these elements, in any cell.

        It is quickest for structures near the last one. Forces and stress are the derivatives of
        the free energy.

        Args:
            atoms: A structure like those to come. A DFT mesh is chosen for its cell.
            folder: For any files that it writes.
            temperature_K: Of the ions, for electrons that follow them. None is a static
                calculation, in which those are at STATIC_SMEARING_K.
        """

    def evaluate(
        self, atoms: Atoms, temperature_K: float, folder: Path, with_levels: bool = True
    ) -> tuple[Atoms, Eigenvalues | None]:
        """A copy of one frame with its energy, forces and stress, and its eigenvalues.

        These are None if they are not wanted, or if the engine has none.
        """
