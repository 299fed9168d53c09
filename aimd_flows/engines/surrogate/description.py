"""The settings in words, for a methods section."""

from collections.abc import Collection, Iterator

from aimd_flows.engines.registry import engine_class
from aimd_flows.mlip.settings import Settings


def sentences(settings: Settings, ensembles: Collection[str]) -> Iterator[str]:
    basis = settings.descriptors
    origin = "continued from an earlier potential" if settings.files else "begun from nothing"
    barostat = ", and its isotropic barostat in NPT" * ("npt" in ensembles)
    reach = f"{'four' if basis.centroids else 'seven'} bodies within {basis.cutoff_A:g} Å"
    reach += f", blended over {len(basis.centroids)} kinds of environment" * bool(basis.centroids)
    yield (
        "The dynamics was not DFT. It ran in LAMMPS, with its Nosé-Hoover chain thermostat"
        f"{barostat}, on a surrogate: a linear potential in proper orthogonal descriptors of up to "
        f"{reach}, over a ZBL core within {basis.core_A[1]:g} Å."
    )
    yield (
        f"It was fitted to DFT free energies, forces and stresses by active learning, {origin}. "
        f"Any stretch in which an atom's extrapolation grade passed {settings.trusted_grade:g} was "
        "run again after a new label. Gaps, densities of states and the stated differences from "
        "DFT come from DFT on frames at fixed intervals, which the potential had not learned."
    )
    yield engine_class(settings.teacher["name"]).describe(settings.fixed_teacher, ())
