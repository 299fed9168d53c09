"""Fill in a ladder's `search` block, and check that the ladder can be searched."""

import math
from itertools import pairwise

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import positive
from aimd_flows.spec.campaign import MOST_RUNGS, MOST_STEPS, LadderSpec, SearchSpec
from aimd_flows.spec.campaign_file import SearchBlock

_DIMENSIONS = {
    "temperature": units.TEMPERATURE,
    "pressure": units.PRESSURE,
    "density": units.DENSITY,
}
_PARTS_OF_A_STEP = 4
_FINEST = 1e-4  # of the values, which rungs' keys show to six figures


def resolve_search(
    block: SearchBlock, ladder: LadderSpec, timestep_fs: float, where: str
) -> SearchSpec:
    axis, values = ladder.varied()
    steps = [second - first for first, second in pairwise(values)]
    if len(steps) < 2 or not (min(steps) > 0 or max(steps) < 0):
        raise InputError(
            f"{where}: give the ladder three or more values, all rising or all falling."
        )
    if ladder.ensemble == "nve":
        raise InputError(f"{where}: a search needs a thermostat. Use npt or nvt.")
    widest = max(map(abs, steps))
    resolution = units.tidy(widest / _PARTS_OF_A_STEP)
    try:
        if block.resolution is not None:
            resolution = positive(_DIMENSIONS[axis], block.resolution)
    except InputError as error:
        raise InputError(f"{where}.resolution: {error}") from None
    if resolution < (finest := _FINEST * max(map(abs, values))):
        raise InputError(f"{where}.resolution: give at least {finest:g} {_DIMENSIONS[axis].unit}.")
    prolong_steps = block.prolong.steps(timestep_fs) if block.prolong else ladder.production_steps
    if not ladder.production_steps <= prolong_steps <= MOST_STEPS:
        raise InputError(
            f"{where}.prolong: give from the production's {ladder.production_steps} steps up to "
            f"{MOST_STEPS:.0e}."
        )
    # Up and back, and room to step back and close in three times.
    closing_in = 1 + max(0, math.ceil(math.log2(widest / resolution))) + 2 * block.replicas
    return SearchSpec(
        resolution=resolution,
        prolong_steps=prolong_steps,
        max_rungs=block.max_rungs or min(MOST_RUNGS, 2 * len(values) + 3 * closing_in),
        **block.model_dump(include={"replicas", "hysteresis", "max_time_s"}),
    )
