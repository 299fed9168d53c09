"""The one frozen potential on which a campaign's rungs run, as its folder records it."""

from pathlib import Path
from typing import Any

from aimd_flows.errors import Interrupted, RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.store.home import LEARNING, STUDIES, read_json, replacing, write_json
from aimd_flows.studies.learning.setbacks import setback_path

_CURRENT = "ladders.json"


class AwaitsPotential(Interrupted):
    def __init__(self) -> None:
        super().__init__("It waits for the surrogate to learn.")


class FrozenPotential:
    def __init__(self, campaign: CampaignSpec, campaign_folder: Path) -> None:
        assert campaign.ladders_study is not None
        self._given, self._folder = campaign.engine, campaign_folder / LEARNING
        self._study_folder = campaign_folder / STUDIES / campaign.ladders_study.name

    def digest(self) -> str | None:
        """None while it is being learned, or once a rung has left its trusted region."""
        try:
            digest = read_json(self._folder / _CURRENT)["digest"]
        except FileNotFoundError, KeyError, RunError:  # planning writes it again
            return None
        return digest if digest and not self.setback_path(digest).exists() else None

    def setback_path(self, digest: str) -> Path:
        return setback_path(self._study_folder, digest)

    def put_in(self, engine: dict[str, Any], digest: str) -> dict[str, Any]:
        """A rung's settings, on this potential."""
        from aimd_flows.mlip.ace.potential import ACEPotential  # slow to import
        from aimd_flows.mlip.potentials import unpack_potential
        from aimd_flows.mlip.settings import with_potential

        if digest == engine.get("digest"):
            return engine
        if (path := self._path(digest)).exists():
            potential = unpack_potential(content := path.read_bytes(), str(path))
            if isinstance(potential, ACEPotential) and potential.digest == digest:
                return with_potential(engine, potential, content)
        raise RunError(f"{path} is missing, or is another potential. `retry` writes it anew.")

    def keep(self, digest: str, content: bytes) -> None:
        """Its fit has written it already. This mends a copy that was lost or damaged."""
        path = self._path(digest)
        if digest != self._given.get("digest") and not (
            path.exists() and path.read_bytes() == content
        ):
            self._folder.mkdir(exist_ok=True)
            with replacing(path) as file:
                file.write(content)

    def record(self, digest: str | None) -> None:
        """Only the holder of the planning lease may."""
        if digest != self.digest():
            self._folder.mkdir(exist_ok=True)
            write_json(self._folder / _CURRENT, {"digest": digest})

    def _path(self, digest: str) -> Path:
        return self._folder / f"{digest}.npz"
