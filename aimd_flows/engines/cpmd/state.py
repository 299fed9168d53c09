"""What a checkpoint holds besides the atoms and CPMD's own RESTART file."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field, ValidationError

from aimd_flows.errors import RunError
from aimd_flows.spec.campaign import Record

_FORMAT = 1


class State(Record):
    format: int = _FORMAT
    # Within the rung's folder. None: start from the atoms alone.
    restart: Annotated[str, Field(pattern=r"^cpmd/RESTART-\d+$")] | None = None
    volume_A3: float = 0.0  # these three say which basis and orbitals the RESTART has
    reference_a: float | None = None
    states: int = 0
    thermostats: str = ""  # their settings; other thermostats start at rest
    cell_velocity: list[list[float]] = [[0.0] * 3] * 3
    quantum_kinetic_Ha: float = 0.0
    seconds_per_step: float | None = None
    trouble: str | None = None  # of the last segment
    troubled_segments: int = 0  # in a row

    @classmethod
    def unpacked(cls, arrays: Mapping[str, np.ndarray]) -> State:
        try:
            state = cls.model_validate_json(str(arrays["cpmd"])) if "cpmd" in arrays else cls()
        except ValidationError:
            raise RunError("The checkpoint is damaged. Restore it from a backup.") from None
        if state.format != _FORMAT:
            raise RunError("The checkpoint is from another version of aimd-flows. Use that one.")
        return state

    def packed(self) -> dict[str, np.ndarray]:
        return {"cpmd": np.array(self.model_dump_json())}
