"""For `check`: the k-points of our own DFT, and what they and a better mesh cost."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ase import Atoms

from aimd_flows.engines.kmesh import as_typed, kpoints_known, takes_mesh, with_kpts
from aimd_flows.engines.limits import recommended_mesh
from aimd_flows.engines.protocol import Estimate, Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.spec.kpoints import kpoints_of, kpts_words, mesh_size
from aimd_flows.spec.rungs import Conditions


class SamplingCost(NamedTuple):
    study: str | None  # None: the ladders
    kpts: str  # in words
    mesh: list[int] | None
    points: int  # that are computed: one of each pair k and -k
    atoms: int
    seconds_per_step: float
    recommended: str | None = None  # a line for the file, if these points are too few
    recommended_points: int | None = None
    recommended_seconds_per_step: float | None = None

    def text(self) -> str:
        words = self.kpts
        if self.mesh and "apart" in words:  # a spacing does not name its mesh
            words += f" ({' × '.join(map(str, self.mesh))})"
        text = (
            f"{f'{self.study}: ' if self.study else ''}{words}; {self.points} computed, at "
            f"{_seconds(self.seconds_per_step)} a DFT step of {self.atoms} atom(s)"
        )
        if self.recommended_seconds_per_step is None:
            return text
        factor = self.recommended_seconds_per_step / self.seconds_per_step
        return (
            f"{text}. `{self.recommended}` would compute {self.recommended_points}, at "
            f"{_seconds(self.recommended_seconds_per_step)}: {factor:.1f} times as long"
        )


def _seconds(seconds: float) -> str:
    return f"{float(f'{seconds:.2g}'):g} s"


def sampling_cost(
    study: str | None, engine: Mapping[str, Any], atoms: Atoms, resources: Resources
) -> SamplingCost | None:
    """None for an engine with no `kpts`. A surrogate has those of its reference DFT."""
    dft = engine.get("teacher", engine)
    sampling = dft.get("kpts")
    # A surrogate may run more atoms than its DFT could be asked about, and never ask.
    if not kpoints_known(dft) or (dft is not engine and sampling is None):
        return None
    found = SamplingCost(
        study,
        kpts_words(sampling),
        mesh_size(sampling, atoms),
        len(kpoints_of(sampling, atoms).points),
        len(atoms),
        step_cost(dft, atoms, resources).seconds_per_step,
    )
    if not takes_mesh(dft) or (mesh := recommended_mesh(sampling, atoms)) is None:
        return found
    cost = step_cost(with_kpts(dft, mesh), atoms, resources)
    return found._replace(
        recommended=as_typed(mesh),
        recommended_points=len(kpoints_of(mesh, atoms).points),
        recommended_seconds_per_step=cost.seconds_per_step,
    )


def step_cost(settings: Mapping[str, Any], atoms: Atoms, resources: Resources) -> Estimate:
    """Of the forces on these atoms."""
    engine = engine_class(settings["name"])(settings, resources)
    # Engines cost a step of dynamics, whose memory does not depend on these.
    at_rest = Conditions(
        ensemble="nvt",
        temperature_K=300.0,
        pressure_GPa=None,
        **engine.timescales(atoms)._asdict(),
    )
    return engine.estimate(atoms, at_rest)
