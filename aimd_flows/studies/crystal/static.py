"""What the static studies share: their numerical keys, defaults, checks and costs."""

import math
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from ase import Atoms
from pydantic import AfterValidator, Field

from aimd_flows.engines.kmesh import centred, cube_width_A, mesh_of_width, takes_mesh, with_kpts
from aimd_flows.engines.limits import dft_warnings, is_metal, spin_warnings
from aimd_flows.engines.protocol import STATIC_SMEARING_K
from aimd_flows.engines.registry import CLASSICAL, SURROGATE, engine_class, theory_of
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution import machine
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, above_zero
from aimd_flows.spec.campaign_file import quantities
from aimd_flows.spec.kpoints import Sampling, kpts_words
from aimd_flows.spec.model import GAMMA_ASKED, IONS, electronic_temperature, is_frozen, is_own_dft
from aimd_flows.spec.rungs import ONE_STEP
from aimd_flows.spec.units import USUAL_PRESSURES_GPa
from aimd_flows.studies.crystal.symmetry import Crystal, reduce_crystal, without_symmetry
from aimd_flows.studies.protocol import Setting, Study

# ASE's own interatomic potentials. Any other calculator may sample k-points or use a grid.
_ASE_POTENTIALS = tuple(
    f"ase.calculators.{name}." for name in ("emt", "eam", "lj", "morse", "tersoff")
)
# An SCF that cannot extrapolate from earlier steps costs about this many steps of dynamics.
_STEPS_PER_EVALUATION = 2.0
_OVERHEAD_S = 0.02  # of the optimiser and of saving an item
_MOST_PRESSURES = 100
# Atoms in a cube as wide as the chosen mesh: 6 × 6 × 6 for Si or MgO, and 14 × 14 × 14 for Al.
_MESH_ATOMS, _METAL_MESH_ATOMS = 600, 3500


def _distinct(pressures: list[float]) -> list[float]:
    if not 1 <= len(set(pressures)) == len(pressures) <= _MOST_PRESSURES:
        raise InputError(f"give 1 to {_MOST_PRESSURES} pressures, each once.")
    return pressures


Pressures = Annotated[
    list[float], quantities(units.PRESSURE, signed=True), AfterValidator(_distinct)
]


def pressure_name(pressure_GPa: float) -> str:
    """Jobs are named by pressure, so that a list that has been added to keeps its finished ones."""
    return f"{pressure_GPa:.12g}GPa".replace("+", "")


def pressures_text(pressures_GPa: list[float]) -> str:
    *others, last = (f"{pressure:g}" for pressure in pressures_GPa)
    return f"{', '.join(others)} and {last}" if others else last


def merged_warnings(pressures_GPa: list[float], warnings: list[list[str]]) -> list[str]:
    """Each once, with its pressures unless it holds at all of them."""
    where: dict[str, list[str]] = {}
    for pressure_GPa, texts in zip(pressures_GPa, warnings, strict=True):
        for text in dict.fromkeys(texts):
            where.setdefault(text, []).append(f"{pressure_GPa:g}")
    return [
        text if len(own) == len(warnings) else f"At {', '.join(own)} GPa: {text}"
        for text, own in where.items()
    ]


def usual_mesh(cell: Atoms) -> Sampling:
    """It depends on the cell's shape and not on its volume, so it serves at every pressure."""
    count = _METAL_MESH_ATOMS if is_metal(cell) else _MESH_ATOMS
    return centred(mesh_of_width(cell, cube_width_A(cell, count)))


def at_rest(engine: dict[str, Any]) -> dict[str, Any]:
    """Electrons cannot follow the temperature of ions that are at rest."""
    if is_own_dft(engine) and electronic_temperature(engine) == IONS:
        return engine | {"electronic_temperature_K": STATIC_SMEARING_K}
    return engine


def static_methods(engine: dict[str, Any]) -> str:
    return engine_class(engine["name"]).describe(at_rest(engine), ())


class StaticKeys(Block):
    """None stands for the default that suits the engine."""

    force_tolerance_eV_per_A: Annotated[float, above_zero(units.FORCE)] | None = Field(
        None, alias="force_tolerance"
    )
    stress_tolerance_GPa: Annotated[float, above_zero(units.PRESSURE)] | None = Field(
        None, alias="stress_tolerance"
    )
    symmetry_tolerance_A: Annotated[float, above_zero(units.LENGTH), Field(le=0.3)] = Field(
        0.01, alias="symmetry_tolerance"
    )
    keep_symmetry: bool = True
    primitive: bool | None = None
    stability_check: bool = True
    max_steps: int = Field(1000, ge=1, le=100_000)


class StaticStudy(Study):
    """A study of a crystal at rest."""

    default_budget_s = math.inf  # it has an end of its own

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        # A mesh that is chosen here belongs to this study's cell, so `from:` hands on the other.
        self.given_engine = self.engine
        self.engine = at_rest(self.with_own_mesh())

    @property
    def chooses_mesh(self) -> bool:
        return takes_mesh(self.given_engine) and not {"kpts", GAMMA_ASKED} & set(self.given_engine)

    def with_own_mesh(self) -> dict[str, Any]:
        """The engine to run on. Γ alone would give a small crystal badly wrong numbers."""
        if not self.chooses_mesh:
            return self.given_engine
        cell = self.engine_cell(self.starting_crystal())
        if (mesh := usual_mesh(cell)) is not None:
            self.warnings.append(
                f"engine.kpts gives no mesh, so the study chose {kpts_words(mesh)} for "
                f"{'the primitive' if self.in_primitive_cell else 'the'} cell of {len(cell)} "
                f"atom{'s' if len(cell) > 1 else ''}. That is a rule of thumb"
                f"{', and a metal may need more' if is_metal(cell) else ''}: a `convergence` "
                "study tests it."
            )
        return with_kpts(self.given_engine, mesh)

    def engine_atoms(self) -> Atoms | None:
        return self.engine_cell(self.starting_crystal()) if is_own_dft(self.engine) else None

    @property
    def on_potential(self) -> bool:
        """Whether the engine is known to be cheap, free of noise, and the same in any cell."""
        if theory_of(self.engine["name"]) in (CLASSICAL, SURROGATE):
            return True
        return str(self.engine.get("calculator")).startswith(_ASE_POTENTIALS)

    @property
    def force_tolerance_eV_per_A(self) -> float:
        return self.keys.force_tolerance_eV_per_A or (1e-4 if self.on_potential else 1e-3)

    @property
    def stress_tolerance_GPa(self) -> float:
        return self.keys.stress_tolerance_GPa or (1e-3 if self.on_potential else 1e-2)

    @property
    def in_primitive_cell(self) -> bool:
        """Whether the engine is given the primitive cell, in place of the whole structure."""
        if self.keys.primitive is None:
            return (self.on_potential or self.chooses_mesh) and self.keys.keep_symmetry
        return self.keys.primitive

    def starting_crystal(self) -> Crystal:
        if self.keys.keep_symmetry:
            return reduce_crystal(self.atoms, self.keys.symmetry_tolerance_A)
        return without_symmetry(self.atoms)

    def engine_cell(self, crystal: Crystal) -> Atoms:
        return crystal.primitive if self.in_primitive_cell else crystal.supercell.template

    def check_static(self, pressures_GPa: list[float]) -> list[str]:
        engine = self.engine_for_estimates()
        if not engine.capabilities.stress:
            raise InputError(
                f"engine: it gives no stress, which {self.kind} needs. Choose one that does."
            )
        if self.keys.primitive and not self.keys.keep_symmetry:
            raise InputError("primitive: with keep_symmetry: false there is none. Remove this key.")
        cell = self.engine_cell(self.starting_crystal())
        if self.engine["name"] == SURROGATE:  # it refuses if it has yet to learn
            with TemporaryDirectory() as scratch:
                engine.calculator(cell, Path(scratch))
        warnings = [*self.warnings, *self.engine_warnings(cell)]
        lowest, highest = USUAL_PRESSURES_GPa
        if unusual := [x for x in pressures_GPa if not lowest <= x <= highest]:
            warnings.append(
                f"At {unusual[0]:g} GPa the cell may collapse or fly apart. Check the sign and "
                "the unit."
            )
        return warnings

    def engine_warnings(self, cell: Atoms) -> list[str]:
        """Where the model is known to be unfit, for the cell that the engine is given."""
        if is_frozen(self.engine):
            return [
                *spin_warnings(self.engine, cell),
                "These are the surrogate's own values, and their errors leave out that of its fit. "
                "The `dft_` keys have its differences from the reference.",
            ]
        if self.engine["name"] != SURROGATE:
            return dft_warnings(self.engine, cell)
        return [
            "The surrogate is not checked against DFT here. If its training set had no such "
            "crystal, it is extrapolating."
        ]

    def evaluation_seconds(self, crystal: Crystal) -> float:
        """For `estimate` alone, since an engine may have to time a trial."""
        engine = self.engine_for_estimates(machine.share(1)._replace(threads=1))
        cell = self.engine_cell(crystal)
        if self.on_potential:  # its cost is linear, and the whole cell has been timed already
            whole_s = engine.estimate(self.atoms, ONE_STEP).seconds_per_step
            return _OVERHEAD_S + whole_s * len(cell) / len(self.atoms)
        step_s = engine.estimate(cell, ONE_STEP).seconds_per_step
        return _OVERHEAD_S + _STEPS_PER_EVALUATION * step_s

    def engine_methods(self) -> str:
        return static_methods(self.engine)

    def over_budget(self, state: str) -> RunError:
        return RunError(
            f"The budget is too small. {state} Raise `budget` with `extend`: the work done so far "
            "is kept."
        )
