"""Fit an expansion to given labels, and test a second fit on a fifth that it has not seen."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from ase import Atoms

from aimd_flows.mlip.ace.calculator import predicted
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.ace.training import train
from aimd_flows.mlip.folds import FOLDS, Prediction, folds
from aimd_flows.mlip.labels import ATOM, DIMER, is_bulk

_SHORTER, _SHORTEST_STEPS = 3, 300  # of the second fit
_STEPS_A_LINE = 2000


def fit(
    labels: Sequence[Atoms],
    teacher: dict[str, Any] | None,
    electronic_temperature_K: float | None,
    steps: int,
    say: Callable[[str], None],
) -> tuple[ACEPotential, list[Prediction]]:
    """The potential from all labels, and what the second fit predicts for those held out."""
    learned, held_out = split(labels)
    taken = 0

    def report(step: int, total: int) -> None:
        nonlocal taken
        taken = total
        if step % _STEPS_A_LINE == 1:
            say(f"  step {step} of {total}")

    say(f"Fitting all {len(labels)} labels")
    whole = train(
        labels,
        teacher,
        electronic_temperature_K=electronic_temperature_K,
        steps=steps,
        on_step=report,
    )
    say(f"Fitting again, with {len(held_out)} held out")
    part = train(learned, steps=max(taken // _SHORTER, min(taken, _SHORTEST_STEPS)), on_step=report)
    return whole, predictions(part, held_out)


def predictions(potential: ACEPotential, labels: Sequence[Atoms]) -> list[Prediction]:
    return [Prediction(label, predicted(potential, label)) for label in labels]


def split(labels: Sequence[Atoms]) -> tuple[list[Atoms], list[Atoms]]:
    """Those to learn, and those to hold out. Isolated atoms fix the zeros, and so are learned."""
    bulk = [label for label in labels if is_bulk(label)]
    numbers = folds(bulk)
    sizes = Counter(numbers)
    # Of equal ones the middle, since the first and last stretches lie at the edge of the data.
    chosen = min(sizes, key=lambda x: (abs(FOLDS * sizes[x] - len(bulk)), abs(x - FOLDS // 2)))
    learned = [label for label, fold in zip(bulk, numbers, strict=True) if fold != chosen]
    known = {symbol for label in learned for symbol in label.symbols.species()}
    held_out: list[Atoms] = []
    for label in (label for label, fold in zip(bulk, numbers, strict=True) if fold == chosen):
        (held_out if label.symbols.species() <= known else learned).append(label)
    for number, dimer in enumerate(x for x in labels if x.info.get("reason") == DIMER):
        (held_out if number % FOLDS == FOLDS // 2 else learned).append(dimer)
    return learned + [x for x in labels if x.info.get("reason") == ATOM], held_out
