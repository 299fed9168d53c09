"""Fit a potential to given labels, and cross-validate it."""

from collections.abc import Callable, Sequence
from typing import Any

from ase import Atoms

from aimd_flows.engines.lammps.pod import design
from aimd_flows.errors import InputError
from aimd_flows.mlip.accuracy import by_phase
from aimd_flows.mlip.pod.potential import Potential

_FOLDS, _FEWEST = 5, 10


def fit(
    empty: Potential, labels: Sequence[Atoms], say: Callable[[str], None]
) -> tuple[Potential, list[dict[str, Any]]]:
    """The potential from all labels, and the errors on each fifth of one fitted to the rest."""
    if len(labels) < _FEWEST:
        raise InputError(f"SOURCE: there are {len(labels)} labels. Give at least {_FEWEST}.")
    held_out = list(zip(labels, _folds(labels), strict=True))
    whole, parts = empty, [empty] * _FOLDS
    for number, (label, fold) in enumerate(held_out):
        if number % 100 == 0:
            say(f"Fitting: {number} of {len(labels)} labels")
        name, rows = f"fitted-{number}", design(empty.basis, label)
        whole = whole.with_label(name, label, rows)
        parts = [x if k == fold else x.with_label(name, label, rows) for k, x in enumerate(parts)]
    return whole, by_phase((label, parts[fold].differences(label)) for label, fold in held_out)


def _folds(labels: Sequence[Atoms]) -> list[int]:
    """Neighbouring frames are alike, so a fifth is made of whole rungs, or else of stretches."""
    rungs = [str(label.info.get("rung")) for label in labels]
    numbers = {rung: number for number, rung in enumerate(dict.fromkeys(rungs))}
    if len(numbers) >= 2 * _FOLDS:
        return [numbers[rung] % _FOLDS for rung in rungs]
    stretches = min(len(labels), 4 * _FOLDS)
    return [index * stretches // len(labels) % _FOLDS for index in range(len(labels))]
