"""Fit a potential to given labels, and cross-validate it."""

from collections.abc import Callable, Sequence

from ase import Atoms

from aimd_flows.engines.lammps.pod import design
from aimd_flows.engines.protocol import with_results
from aimd_flows.mlip.folds import FOLDS, Prediction, folds
from aimd_flows.mlip.pod.calculator import PODCalculator
from aimd_flows.mlip.pod.potential import Potential


def fit(
    empty: Potential, labels: Sequence[Atoms], say: Callable[[str], None]
) -> tuple[Potential, list[Prediction]]:
    """The potential from all labels, and for each fifth, what one fitted to the rest predicts."""
    held_out = list(zip(labels, folds(labels), strict=True))
    whole, parts = empty, [empty] * FOLDS
    for number, (label, fold) in enumerate(held_out):
        if number % 100 == 0:
            say(f"Fitting: {number} of {len(labels)} labels")
        name, rows = f"fitted-{number}", design(empty.basis, label)
        whole = whole.with_label(name, label, rows)
        parts = [x if k == fold else x.with_label(name, label, rows) for k, x in enumerate(parts)]
    found = []
    for number, part in enumerate(parts):
        found += predictions(part, [label for label, fold in held_out if fold == number])
    return whole, found


def predictions(potential: Potential, labels: Sequence[Atoms]) -> list[Prediction]:
    calculator, found = PODCalculator(potential), []
    for label in labels:
        calculator.calculate(label)
        found.append(Prediction(label, with_results(label, calculator.results)))
    return found
