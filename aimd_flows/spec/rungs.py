"""The tree of rungs that a campaign describes."""

import hashlib
import math
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from aimd_flows.spec.campaign import (
    CampaignSpec,
    CellMotion,
    DynamicsSpec,
    Ensemble,
    LadderSpec,
    Record,
    StatePoint,
    Thermostat,
)

# A liquid does not rearrange in less, whatever the statistics of its vibrations suggest.
SHORTEST_PRODUCTION_PS = 1.0
# Why a search runs a rung. A replica starts with new velocities.
CLIMB, PROLONG, BISECT = "climb", "prolong", "bisect"
REPLICA, REPEAT, BACK = "replica", "repeat", "back"
CHANGED_SETTINGS = "Its settings differ from those with which the campaign began:"
Key = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._+-]*$")]  # it names a folder


class Conditions(Record):
    """All that an engine is told about one stage of dynamics."""

    ensemble: str
    temperature_K: float
    pressure_GPa: float | None
    timestep_fs: float
    thermostat_time_fs: float
    barostat_time_fs: float
    frame_interval_steps: int
    levels_interval_steps: int
    thermostat: Thermostat = "nose-hoover"
    cell: CellMotion = "isotropic"
    seed: int = 0  # of a stochastic thermostat's noise

    @model_serializer(mode="wrap")
    def _without_defaults(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Checkpoints hold this text, and those from before a field was added must still match."""
        fields = type(self).model_fields
        return {key: x for key, x in serialise(self).items() if x != fields[key].default}


#: Engines cost a step of dynamics. These are conditions that every engine takes.
ONE_STEP = Conditions(
    ensemble="nvt",
    temperature_K=300.0,
    pressure_GPa=None,
    timestep_fs=0.01,
    thermostat_time_fs=100.0,
    barostat_time_fs=1000.0,
    frame_interval_steps=1,
    levels_interval_steps=10**9,
)


class Rung(Record):
    """Dynamics at one state point. Its steps are numbered from 1 to `steps`."""

    key: Key
    parent: Key | None
    ladder: str
    index: int  # within the ladder, from 1
    replica: int  # from 1
    seed: int
    ensemble: Ensemble
    point: StatePoint
    melt_steps: int
    equilibration_steps: int
    production_steps: int
    role: str | None = None  # in a search
    exploring_atoms: int | None = None  # as in its ladder
    rewind: bool = False  # likewise
    revision: int = 0  # how often the campaign's settings had changed when it was planned

    def own_spec(self, spec: CampaignSpec) -> CampaignSpec:
        """The campaign's, with the engine, dynamics and atoms with which this rung runs."""
        earlier = spec.earlier[self.revision :]
        own = dict(earlier[0] if earlier else spec.settings)
        if "budget_s" in spec.engine:  # which all rungs draw on
            own["engine"] = own["engine"] | {"budget_s": spec.engine["budget_s"]}
        if self.exploring_atoms:
            share = self.exploring_atoms / spec.structure.atoms  # small cells are cheap to label
            every = math.ceil(share * own["engine"]["label_interval_steps"])
            exploring = {"exploring": True, "rewind": self.rewind, "label_interval_steps": every}
            own["engine"] = own["engine"] | exploring
            own["structure"] = spec.structure.model_copy(update={"atoms": self.exploring_atoms})
        return spec.model_copy(update=own)

    @property
    def discarded_steps(self) -> int:
        return self.melt_steps + self.equilibration_steps

    @property
    def steps(self) -> int:
        return self.discarded_steps + self.production_steps

    def between(self, after_step: int, last_step: int) -> Rung:
        """As if only these steps were its production."""
        lengths = after_step - self.melt_steps, last_step - after_step
        names = "equilibration_steps", "production_steps"
        return self.model_copy(update=dict(zip(names, lengths, strict=True)))

    def stages(self, dynamics: DynamicsSpec) -> list[tuple[int, Conditions]]:
        """The last step of each stage, with its conditions. A stage may be empty."""
        production = Conditions(
            ensemble=self.ensemble,
            temperature_K=self.point.temperature_K,
            pressure_GPa=self.point.pressure_GPa,
            seed=0 if dynamics.thermostat == "nose-hoover" else self.seed,
            **dynamics.model_dump(include=set(Conditions.model_fields)),
        )
        nvt = production.model_copy(update={"ensemble": "nvt", "pressure_GPa": None})
        melt_K = dynamics.melt_temperature_K or self.point.temperature_K
        return [
            (self.melt_steps, nvt.model_copy(update={"temperature_K": melt_K})),
            # Only a thermostat can bring an NVE rung to its temperature.
            (self.discarded_steps, nvt if self.ensemble == "nve" else production),
            (self.steps, production),
        ]


def plan_rungs(spec: CampaignSpec) -> list[Rung]:
    """Every rung, each after its parent. A search has its whole forward sweep."""
    rungs: list[Rung] = []
    for replica in range(1, spec.replicas + 1):
        keys: dict[tuple[str | None, int | None], str] = {}
        for ladder in spec.ladders if replica == 1 else spec.measuring_ladders:
            parent = keys.get((ladder.after_ladder, ladder.after_index))
            for index, point in enumerate(ladder.points(), start=1):
                rungs.append(rung_of(spec, ladder, index, point, replica, parent))
                parent = keys[ladder.name, index] = rungs[-1].key
    return rungs


def first_rungs(spec: CampaignSpec) -> list[Rung]:
    """Those that are known before any has run."""
    return [rung for rung in plan_rungs(spec) if not rung.role or rung.index == 1]


def rung_of(
    spec: CampaignSpec,
    ladder: LadderSpec,
    index: int,
    point: StatePoint,
    replica: int,
    parent: str | None,
) -> Rung:
    place = point.label().replace(", ", "_").replace(" ", "").replace("/", "")
    key = f"{ladder.name}_{index:02d}_{place}" + (f"_r{replica}" if replica > 1 else "")
    digest = hashlib.sha256(f"{spec.seed} {replica} {ladder.name} {index}".encode()).digest()
    return Rung(
        key=key,
        parent=parent,
        ladder=ladder.name,
        index=index,
        replica=replica,
        seed=int.from_bytes(digest[:6]),
        ensemble=ladder.ensemble,
        point=point,
        melt_steps=0 if parent else spec.dynamics.melt_steps,
        equilibration_steps=ladder.equilibration_steps,
        production_steps=ladder.production_steps,
        role=CLIMB if ladder.search else None,
        exploring_atoms=ladder.exploring_atoms,
        rewind=ladder.rewind,
        revision=len(spec.earlier),
    )


def in_role(rung: Rung, ladder: LadderSpec, role: str | None) -> Rung:
    changes: dict[str, Any] = {"role": role}
    if ladder.search and role == PROLONG:
        changes |= {"equilibration_steps": 0, "production_steps": ladder.search.prolong_steps}
    return rung.model_copy(update=changes)


def wall_seconds(costs: Iterable[tuple[str, str | None, float]], workers: int) -> float:
    """How long rungs (key, parent, seconds), parents first, take when run side by side.

    This is the longest chain, or all the work shared out evenly if that takes longer.
    """
    ends: dict[str | None, float] = {}
    total = 0.0
    for key, parent, seconds in costs:
        ends[key] = ends.get(parent, 0.0) + seconds
        total += seconds
    return max([total / workers, *ends.values()])
