"""`bands`: a crystal's band structure, density of states and gaps, at one pressure or several."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any

from ase import Atoms
from pydantic import Field

from aimd_flows.engines.kmesh import (
    centred,
    cube_width_A,
    keeps_symmetry,
    mesh_as_dense,
    mesh_of_width,
    rotations_of,
    with_kpts,
)
from aimd_flows.engines.limits import is_metal
from aimd_flows.engines.registry import capabilities_of
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import above_zero
from aimd_flows.spec.kpoints import kpoints_of, kpts_words, mesh_size
from aimd_flows.structures.cells import density_g_cm3, formula_text, reduced
from aimd_flows.studies.crystal.band_edges import SEARCH_POINTS, LEAST_GAP_eV, band_structure
from aimd_flows.studies.crystal.bands_report import figures, methods, tables
from aimd_flows.studies.crystal.relax import (
    expected_evaluations,
    relaxation,
    relaxation_methods,
    relaxed_already,
)
from aimd_flows.studies.crystal.static import (
    Pressures,
    StaticKeys,
    StaticStudy,
    merged_warnings,
    pressure_name,
    pressures_text,
    usual_mesh,
)
from aimd_flows.studies.crystal.symmetry import Crystal, reduce_crystal, space_group
from aimd_flows.studies.crystal.zone import Zone
from aimd_flows.studies.protocol import Plan, Summary
from aimd_flows.studies.running_job import RunningJob

# Atoms in a cube as wide as the mesh of the DoS: 18 × 18 × 18 for Si. It is also twice the SCF's.
_DOS_MESH_ATOMS = 15_000
_LEVELS_PER_SCF = 0.5  # the cost of the levels at one point, over that of an SCF for each point
_SAME_GAP_eV = 0.002
_DOUBTFUL_GAP_eV = 0.2
_DECIMALS = 4
_KOHN_SHAM = (
    "These are Kohn-Sham gaps of a semilocal functional, with no spin-orbit coupling. They are "
    "commonly 30 to 50% below measured gaps, and a narrow gap may close altogether."
)


class Bands(StaticStudy):
    """Relaxes the primitive cell at each pressure, and finds its bands and their edges."""

    kind = "bands"

    class Keys(StaticKeys):
        pressure_GPa: Pressures = Field([0.0], alias="pressure")
        relax: bool = True
        path_spacing_per_A: Annotated[float, above_zero(units.WAVE_VECTOR), Field(ge=0.005)] = (
            Field(0.04, alias="path_spacing")
        )

    @cached_property
    def primitive(self) -> Atoms:
        """A larger cell would fold the bands, and make an indirect gap look direct."""
        # Tags and charges mean nothing to the DFT, and would hide the primitive cell.
        atoms = Atoms(self.atoms.numbers, self.atoms.positions, cell=self.atoms.cell, pbc=True)
        atoms.set_masses(self.atoms.get_masses())
        return reduce_crystal(atoms, self.keys.symmetry_tolerance_A).primitive

    @property
    def in_primitive_cell(self) -> bool:
        return self.keys.keep_symmetry  # the relaxation's key. Its atoms are primitive already

    def starting_crystal(self) -> Crystal:
        return reduce_crystal(self.primitive, self.keys.symmetry_tolerance_A)

    def with_own_mesh(self) -> dict[str, Any]:
        if not capabilities_of(self.given_engine).bands:
            raise InputError(
                f"engine: {self.given_engine['name']} gives no band structure here. Give this "
                "study `engine: {name: pyscf, xc: pbe}`."
            )
        if self.chooses_mesh:
            return super().with_own_mesh()
        engine, notes = _for_primitive_cell(self.given_engine, self.atoms, self.primitive)
        self.warnings += notes
        return engine

    def check(self) -> list[str]:
        if self.target_error:
            raise InputError("target_error: a band gap has no sampling error. Remove this key.")
        if self.keys.primitive is False:
            raise InputError("primitive: bands are those of the primitive cell. Remove this key.")
        if not self.keys.relax and self.keys.pressure_GPa != [0.0]:
            raise InputError("pressure: with relax: false the cell stays as it is. Remove one key.")
        Zone(self.primitive)
        return [*self.check_static(self.keys.pressure_GPa), *self._basis_warnings()]

    def estimate(self) -> float:
        crystal = self.starting_crystal()
        count = self._evaluations(self.engine, self.primitive)
        if self.keys.relax:
            count += expected_evaluations(self, crystal)
        return len(self.keys.pressure_GPa) * count * self.evaluation_seconds(crystal)

    def _evaluations(self, engine: dict[str, Any], cell: Atoms) -> float:
        """The cost of the bands, in SCFs."""
        zone = Zone(cell)
        points = len(zone.path(self.keys.path_spacing_per_A).points) + SEARCH_POINTS
        points += math.prod(_dos_mesh(engine, cell)) // len(zone.rotations)
        return 1 + _LEVELS_PER_SCF * points / len(kpoints_of(engine.get("kpts"), cell).points)

    def plan(self) -> Plan:
        return {"points": (yield [self._point(pressure) for pressure in self.keys.pressure_GPa])}

    def _point(self, pressure_GPa: float) -> Plan:
        budget_s = self.budget_s / len(self.keys.pressure_GPa)
        cell, engine, each_s = self.primitive, self.engine, 0.0
        warnings = self.engine_warnings(cell)
        if self.keys.relax:
            relaxed = relaxed_already(self, pressure_GPa)
            if relaxed is None:
                relaxed = yield relaxation(self, pressure_GPa, budget_s, cell)
                # It may have gained symmetry, and with that a smaller primitive cell.
                cell = reduce_crystal(relaxed.structure, self.keys.symmetry_tolerance_A).primitive
                engine, notes = _for_primitive_cell(engine, relaxed.structure, cell)
                warnings = notes
            warnings = [*warnings, *(x for x in relaxed.warnings if x not in self.warnings)]
            each_s = relaxed.model["relaxed"]["seconds_per_evaluation"]
        needed_s = each_s * self._evaluations(engine, cell)
        if self.spent_s + needed_s > budget_s:
            raise self.over_budget(
                f"The bands at {pressure_GPa:g} GPa need {math.ceil(needed_s)} s."
            )
        dos_mesh = _dos_mesh(engine, cell)
        found = yield self.job(
            f"bands-{pressure_name(pressure_GPa)}",
            band_structure,
            seconds_per_item=needed_s,
            engine=engine,
            atoms=cell,
            path_spacing_per_A=self.keys.path_spacing_per_A,
            dos_mesh=dos_mesh,
        )
        if self.keys.relax:
            found = found | {"pressure_GPa": pressure_GPa}
        meshes = {"mesh": mesh_size(engine.get("kpts"), cell), "dos_mesh": dos_mesh}
        return found | meshes | {"cell": cell, "warnings": warnings}

    def summarise(self, job: RunningJob, points: list[dict[str, Any]]) -> Summary:
        found = [self._values(point) for point in points]
        pressures_GPa = [point["pressure_GPa"] for point in points]
        by_point = [[*point["warnings"], *self._metal_warnings(point)] for point in points]
        relaxing = "The structure was not relaxed."
        if self.keys.relax:
            relaxing = relaxation_methods(self, pressures_text(pressures_GPa), len(self.primitive))
        symbols = Counter(self.primitive.get_chemical_symbols())
        return Summary(
            {"points": found, "formula": formula_text(reduced(symbols))},
            [_KOHN_SHAM, *self._basis_warnings(), *merged_warnings(pressures_GPa, by_point)],
            figures=figures(found, points),
            tables=tables(found),
            methods=f"{self.engine_methods()} {relaxing} {methods(points)}",
            engine=self.given_engine,
        )

    def _values(self, point: dict[str, Any]) -> dict[str, Any]:
        cell, edges = point["cell"], point["edges"]
        group = space_group(cell, self.keys.symmetry_tolerance_A)
        return {
            "pressure_GPa": point["pressure_GPa"],
            "temperature_K": 0.0,
            **_gap_values(edges),
            "cell_A": [math.hypot(*vector) for vector in group.cell_A],
            "space_group": group.number,
            "density_g_cm3": density_g_cm3(cell),
            "primitive_atoms": len(cell),
            "primitive_cell_A": (cell.cell.array.round(8) + 0.0).tolist(),
            "mesh": point["mesh"],
            "dos_mesh": point["dos_mesh"],
        }

    def _basis_warnings(self) -> Iterator[str]:
        if any("szv" in name for name in self.engine.get("basis", {}).values()):
            yield (
                "A minimal basis cannot describe conduction bands, so gaps may be off by an eV or "
                "more. Leave engine.basis out."
            )

    def _metal_warnings(self, point: dict[str, Any]) -> Iterator[str]:
        if edges := point["edges"]:
            if edges["gap_eV"] < _DOUBTFUL_GAP_eV:
                yield (
                    f"A gap under {_DOUBTFUL_GAP_eV:g} eV may be only the real-space grid "
                    "splitting degenerate levels of a semimetal. Try a higher cutoff."
                )
            return
        why = f"its bands overlap, or come within {LEAST_GAP_eV:g} eV"
        if point["electrons"] % 2:
            why = "its primitive cell has an odd number of electrons, and the DFT has no spin"
        yield f"In this model it is a metal or a semimetal: {why}. Both gaps are given as 0."
        if self.chooses_mesh and not is_metal(self.primitive):
            yield "The mesh was chosen for an insulator. Give a finer one under engine.kpts."


def _gap_values(edges: dict[str, Any] | None) -> dict[str, Any]:
    names = ("valence_maximum", "conduction_minimum", "direct_gap")
    if edges is None:
        places = dict.fromkeys(f"{name}_{end}" for end in ("at", "kpoint") for name in names)
        gaps = {"gap_eV": 0.0, "direct_gap_eV": 0.0, "character": "metal"}
        return gaps | places | {"direct_gaps_eV": {}, "gaps_from_gamma_eV": {}}
    direct = edges["direct_gap_eV"] - edges["gap_eV"] < _SAME_GAP_eV
    special = edges["special"]
    return {
        "gap_eV": round(edges["gap_eV"], _DECIMALS),
        "direct_gap_eV": round(edges["direct_gap_eV"], _DECIMALS),
        "character": "direct" if direct else "indirect",
        **{f"{name}_at": place for name, place in zip(names, edges["places"], strict=True)},
        **{
            f"{name}_kpoint": (point.round(3) + 0.0).tolist()
            for name, point in zip(names, edges["points"], strict=True)
        },
        "direct_gaps_eV": {
            name: round(empty - full, _DECIMALS) for name, (full, empty) in special.items()
        },
        "gaps_from_gamma_eV": {
            name: round(empty - special["Γ"][0], _DECIMALS) for name, (_, empty) in special.items()
        },
    }


def _for_primitive_cell(
    engine: dict[str, Any], given: Atoms, primitive: Atoms
) -> tuple[dict[str, Any], list[str]]:
    """With k-points that are as dense as in the given cell, and have the crystal's symmetry."""
    sampling = engine.get("kpts")
    if len(given) > len(primitive):
        reason = (
            f"The cell of {len(given)} atoms was reduced to its primitive one of {len(primitive)}"
        )
    elif not keeps_symmetry(kpoints_of(sampling, primitive), rotations_of(primitive)):
        reason = "engine.kpts breaks the crystal's symmetry, which would split degenerate bands"
    else:
        return engine, []
    if (size := mesh_size(sampling, given)) is None:
        mesh = usual_mesh(primitive)
    else:
        mesh = centred(mesh_as_dense(size, given, primitive))
    note = f"{reason}, so {kpts_words(mesh)} is used in place of {kpts_words(sampling)}."
    return with_kpts(engine, mesh), [note]


def _dos_mesh(engine: dict[str, Any], cell: Atoms) -> list[int]:
    size = mesh_size(engine.get("kpts"), cell) or [1, 1, 1]
    twice = [2 * count if count > 1 else 1 for count in size]
    return mesh_of_width(cell, cube_width_A(cell, _DOS_MESH_ATOMS), twice)
