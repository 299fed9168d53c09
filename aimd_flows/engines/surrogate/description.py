"""The settings in words, for a methods section."""

from collections.abc import Collection, Iterator

from aimd_flows.engines.lammps.description import dynamics_sentence
from aimd_flows.engines.registry import engine_class
from aimd_flows.mlip.dispersion import dispersion_of
from aimd_flows.mlip.settings import FrozenSettings, Settings, without_dispersion
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.engine_files import is_reference
from aimd_flows.spec.kpoints import kpts_words
from aimd_flows.spec.model import teacher_of


def frozen_sentences(
    settings: FrozenSettings, ensembles: Collection[str], dynamics: DynamicsSpec | None
) -> Iterator[str]:
    teacher = teacher_of(dict(settings))
    potential = settings.potential if has_contents(settings.files) else None
    reach = f" within {potential.cutoff_A:g} Å" if potential else ""
    yield (
        f"The {'dynamics' if ensembles else 'calculations'} ran on a machine-learned surrogate "
        f"potential{f' ({settings.digest})' if settings.digest else ''}, which was fixed "
        f"throughout. It is a non-linear atomic cluster expansion{reach}, over a ZBL core."
    )
    if ensembles:
        yield dynamics_sentence("isotropic", ensembles, dynamics)
    count = f"{len(potential.labels)} " if potential else ""
    kind = engine_class(teacher["name"])
    stress = kind.capabilities_of(teacher).stress
    yield (
        f"It was fitted to the energies{', forces and stresses' if stress else ' and forces'} of "
        f"{count}reference frames. No graded frame had an extrapolation grade above "
        f"{settings.trusted_grade:g}."
    )
    reference = kind.describe(without_dispersion(teacher), ())
    yield reference.replace("Energies, forces", "The reference energies, forces", 1)
    if dispersion := dispersion_of(teacher):
        yield dispersion.sentence()
    if settings.checks and ensembles:
        yield f"Checks against the reference had {kpts_words(settings.checks['kpts'])}."


def has_contents(files: dict[str, str]) -> bool:
    """A stored spec has only their digests."""
    return not any(map(is_reference, files.values()))


def sentences(
    settings: Settings, ensembles: Collection[str], dynamics: DynamicsSpec | None
) -> Iterator[str]:
    basis = settings.descriptors
    origin = "continued from an earlier potential" if settings.files else "begun from nothing"
    reach = f"{'four' if basis.centroids else 'seven'} bodies within {basis.cutoff_A:g} Å"
    if basis.centroids:
        reach += f", blended over {len(basis.centroids)} kinds of environment"
    yield (
        f"The {'dynamics' if ensembles else 'calculations'} ran in LAMMPS on a machine-learned "
        "surrogate potential, not on DFT. The potential is linear in proper orthogonal descriptors "
        f"of up to {reach}, over a ZBL core within {basis.core_A[1]:g} Å."
    )
    reference = engine_class(settings.teacher["name"]).describe(settings.fixed_teacher, ())
    reference = reference.replace("Energies, forces", "The reference energies, forces", 1)
    if not ensembles:
        yield f"It was fitted beforehand to the following DFT, and not changed. {reference}"
        return
    yield dynamics_sentence("isotropic", ensembles, dynamics)
    yield (
        "The potential was fitted to DFT free energies, forces and stresses by active learning, "
        f"{origin}. Any segment in which an atom's extrapolation grade passed "
        f"{settings.trusted_grade:g} was run again, after a DFT calculation on that configuration "
        "had joined the training set. Gaps, densities of states and the stated differences from "
        "DFT come from DFT on frames at fixed intervals, which the potential had not learned."
    )
    yield reference
