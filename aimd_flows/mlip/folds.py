"""Which labels to hold out of a fit together, and what a fit then gives."""

from collections.abc import Sequence
from typing import NamedTuple

from ase import Atoms

from aimd_flows.errors import InputError

FOLDS, _FEWEST = 5, 10


class Prediction(NamedTuple):
    label: Atoms
    predicted: Atoms


def folds(labels: Sequence[Atoms]) -> list[int]:
    """Neighbouring frames are alike, so a fifth is made of whole rungs, or else of stretches."""
    if len(labels) < _FEWEST:
        raise InputError(f"SOURCE: there are {len(labels)} labels. Give at least {_FEWEST}.")
    rungs = [str(label.info.get("rung", "")) for label in labels]
    numbers = {rung: number for number, rung in enumerate(dict.fromkeys(filter(None, rungs)))}
    if len(numbers) < 2 * FOLDS:
        numbers = {}
    stretches = min(len(labels), 4 * FOLDS)
    return [
        numbers.get(rung, index * stretches // len(labels)) % FOLDS
        for index, rung in enumerate(rungs)
    ]
