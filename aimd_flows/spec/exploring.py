"""The ladders that gather labels, where a `learn` block lists none: the campaign's own, smaller."""

import math

from aimd_flows.spec.campaign import LadderSpec, StructureSpec

_MOST_COPIED, _POINTS = 3, 5
_HOTTER = 1.3  # so that bonds break more often than they will in production
_SMALLEST_HALF = 16


def default_exploration(ladders: list[LadderSpec], structure: StructureSpec) -> list[LadderSpec]:
    unit = math.lcm(4, structure.formula_atoms)  # whole molecules and formula units
    half = structure.atoms // (2 * unit) * unit
    small = half if structure.content is None and half >= _SMALLEST_HALF else structure.atoms
    chosen = _spread(ladders, _MOST_COPIED)
    plans = [(x, small, factor, _POINTS) for factor in (1.0, _HOTTER) for x in chosen]
    plans += [(x, structure.atoms, 1.0, 2) for x in chosen if small < structure.atoms]
    return [_copy(number, *plan) for number, plan in enumerate(plans, 1)]


def _copy(number: int, ladder: LadderSpec, atoms: int, factor: float, points: int) -> LadderSpec:
    changes = {
        "name": f"explore{number}",
        "exploring_atoms": atoms,
        "temperature_K": [round(factor * x) for x in _spread(ladder.temperature_K, points)],
        "pressure_GPa": _spread(ladder.pressure_GPa, points),
        "density_g_cm3": _spread(ladder.density_g_cm3, points),
        "ensemble": "npt" if ladder.pressure_GPa else "nvt",
    }
    unlinked = {"after_ladder": None, "after_index": None, "search": None}
    return LadderSpec.model_validate(ladder.model_dump() | changes | unlinked)


def _spread(items: list, count: int) -> list:
    """Evenly, with both ends."""
    if len(items) <= count:
        return list(items)
    return [items[round(i * (len(items) - 1) / (count - 1))] for i in range(count)]
