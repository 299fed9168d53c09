"""What the `correction` study measured of a frozen potential, kept so that it can ship with it.

A record is one phase at one state, in JSON values:

    format                        FORMAT
    digest, model                 the potential, and all settings of it and of its reference
    formula                       the atoms in one formula unit
    temperature_K, density_g_cm3  the state
    signature                     the structure of the phase, to tell it from another at that state
    values                        as the study reports them
    sensitivity_eV_per_atom       how fast the correction may change with ln T and with ln V
"""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from aimd_flows.mlip.settings import FrozenSettings
from aimd_flows.mlip.training_set import FOLDER
from aimd_flows.spec.model import model_of
from aimd_flows.store.home import read_json, write_json

Record = dict[str, Any]
FORMAT = 1
#: In ln T and in ln V, beyond which a record is never used.
NEARBY = 0.05


def corrections_in(campaign_folder: Path, digest: str) -> list[Record]:
    """Those that a campaign has measured on the potential with this digest."""
    paths = sorted(_folder(campaign_folder, digest).glob("*.json"))
    return [read_json(path)["correction"] for path in paths]


def keep_correction(campaign_folder: Path, name: str, record: Record) -> None:
    """It replaces one of that name, which rested on fewer frames of the same run."""
    folder = _folder(campaign_folder, record["digest"])
    folder.mkdir(parents=True, exist_ok=True)
    write_json(folder / f"{name}.json", {"correction": record})


def identity(engine: Mapping[str, Any], formula: Mapping[str, int]) -> Record:
    """The keys of a record that must be equal for it to apply."""
    found = {"format": FORMAT, "digest": engine["digest"], "model": model_of(engine)}
    return json.loads(json.dumps(found | {"formula": dict(formula)}))


def shipped_near(
    engine: Mapping[str, Any],
    formula: Mapping[str, int],
    temperature_K: float,
    density_g_cm3: float,
) -> Iterator[tuple[Record, float]]:
    """The potential's own records for a nearby state, which may yet be of another phase.

    Each comes with the error in eV an atom that carrying it to this state adds.
    """
    potential, wanted = FrozenSettings.model_validate(engine).potential, identity(engine, formula)
    for record in potential.corrections if potential else ():
        if any(record.get(key) != value for key, value in wanted.items()):
            continue
        hotter = math.log(temperature_K / record["temperature_K"])
        denser = math.log(density_g_cm3 / record["density_g_cm3"])
        if max(abs(hotter), abs(denser)) <= NEARBY:
            rates = record["sensitivity_eV_per_atom"]
            yield record, math.hypot(hotter * rates["temperature"], denser * rates["volume"])


def _folder(campaign_folder: Path, digest: str) -> Path:
    return campaign_folder / FOLDER / "corrections" / digest
