"""CPMD runs that were made elsewhere: inputs out, and results back in."""

import hashlib
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from aimd_flows import __version__
from aimd_flows.engines.cpmd import by_hand
from aimd_flows.engines.cpmd.finished import FinishedRun, find_md_input, read_leg, read_own_run
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.errors import InputError
from aimd_flows.flows.imported_spec import describe_run
from aimd_flows.flows.plan import Plan
from aimd_flows.flows.preparing import prepared_atoms
from aimd_flows.flows.start import outline
from aimd_flows.flows.submit import campaigns_lock
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.campaign_file import checked_name
from aimd_flows.spec.rungs import Rung, plan_rungs
from aimd_flows.spec.units import Duration
from aimd_flows.store.concluding import conclude
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.home import CAMPAIGN_FILE, RUNG_FILE, read_json, write_json
from aimd_flows.store.rung_folder import RungFolder

_RESULT_FILES = ("ENERGIES", "*TRAJECTORY", "STRESS", "CELL", "levels-*.out", "pulay-*.out")


def write_inputs(plan: Plan, folder: Path) -> None:
    spec = plan.spec
    if any(ladder.search for ladder in spec.ladders):
        raise InputError("ladders: a search chooses its rungs as it goes. Remove it, or use `run`.")
    if spec.engine["name"] != "cpmd":
        raise InputError("engine.name: these inputs are for cpmd. Add --set engine=cpmd.")
    if spec.dynamics.target_errors:
        raise InputError("dynamics.target_error: a script cannot judge errors. Remove the key.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"-o: {folder} exists and is not an empty folder. Name a new one.")
    draft = folder.resolve().with_name(f".{folder.resolve().name}.new")
    shutil.rmtree(draft, ignore_errors=True)
    try:
        by_hand.write_folder(spec, plan.rungs, lambda rung: prepared_atoms(spec, rung), draft)
        write_json(draft / CAMPAIGN_FILE, {"spec": spec.model_dump()})
        folder.mkdir(exist_ok=True)
        for path in draft.iterdir():
            shutil.move(path, folder / path.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


class Import:
    """A folder, read and checked. Nothing is stored until `into` is called."""

    def __init__(
        self, folder: Path, name: str | None, md_input: Path | None, equilibration: Duration | None
    ) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder or archive.")
        self._named = name is not None
        self._runs: dict[str, list[FinishedRun]] = {}
        if (folder / CAMPAIGN_FILE).is_file():
            if md_input or equilibration:
                raise InputError("--input and --equilibration: this folder's campaign fixes both.")
            self.spec = self._read_campaign(folder)
        else:
            path, md = find_md_input(folder, md_input)
            run = read_own_run(folder, md)
            self.spec = describe_run(folder.resolve().name, path.name, md, run, equilibration)
            self._runs[plan_rungs(self.spec)[0].key] = [run]
        self.spec = self.spec.model_copy(update={"name": checked_name(name or self.spec.name)})
        first = next(iter(self._runs.values()))[0].files
        self._origin = hashlib.sha256(first.energies[0].tobytes()).hexdigest()

    def _read_campaign(self, folder: Path) -> CampaignSpec:
        try:
            spec = CampaignSpec.model_validate(read_json(folder / CAMPAIGN_FILE)["spec"])
            settings = Settings.model_validate(spec.engine)
        except (KeyError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{folder / CAMPAIGN_FILE} is not from `cpmd-inputs`.") from None
        atoms = outline(spec.structure, spec.structure.density_g_cm3)
        for rung in plan_rungs(spec):
            runs = (read_leg(folder, leg, settings, atoms) for leg in by_hand.legs(spec, rung))
            if begun := [run for run in runs if run]:
                self._runs[rung.key] = begun
        if not self._runs:
            raise InputError(f"{folder}: nothing has run yet. Run its {by_hand.SCRIPT} first.")
        return spec

    def into(self, store: Store, say: Callable[[str], None]) -> str:
        """Store what is new, and give the campaign's name."""
        with campaigns_lock(store.home):
            spec = self._campaign_in(store, say)
            rungs = plan_rungs(spec)
            store.home.folder("campaigns", spec.id)
            stored = {rung["_id"]: rung for rung in store.rungs({"campaign_id": spec.id})}
            for rung in rungs:
                known = stored.get(rung_id(spec.id, rung.key))
                if known and known["steps"] > self._steps(rung):
                    raise InputError(
                        f"{spec.name} already holds {known['steps']} steps of {rung.key}, and this "
                        f"folder only {self._steps(rung)}. Nothing was changed."
                    )
            content = {"spec": spec.model_dump(), "origin": self._origin}
            write_json(store.home.campaign_file(spec.id), content)
            store.add_imported_campaign(spec, self._origin)
            store.add_rungs(spec, rungs, {})
            changed = [
                rung for rung in rungs if rung.key in self._runs and self._store(store, spec, rung)
            ]
        say(
            f"Imported {len(changed)} rung(s) into {spec.name}."
            if changed
            else f"{spec.name} has all of this already."
        )
        return spec.name

    def _steps(self, rung: Rung) -> int:
        return self._runs[rung.key][-1].last_step if rung.key in self._runs else 0

    def _campaign_in(self, store: Store, say: Callable[[str], None]) -> CampaignSpec:
        spec = self.spec
        alike = store.find_imported(self._origin)
        if same := next((found for found in alike if self._continues(store, found)), None):
            if self._named and same["name"] != spec.name:
                say(f"This run was imported before as {same['name']}, and keeps that name.")
            spec = spec.model_copy(update={"name": same["name"]})
        elif store.find_campaign(spec.id) or store.home.campaign_file(spec.id).exists():
            raise InputError(f"name: another campaign is called {spec.name!r}. Give a new --name.")
        return spec

    def _continues(self, store: Store, campaign: Document) -> bool:
        """Whether this is that run, which may have gone on. Two runs can begin alike and part."""
        stored = CampaignSpec.model_validate(campaign["spec"])
        ours = self.spec.structure.builder or self.spec.structure.content
        if ours and self.spec.model_copy(update={"name": stored.name}).changes_from(stored):
            return False
        key, (run, *_) = next(iter(self._runs.items()))
        if key != plan_rungs(stored)[0].key:
            return False
        series = store.curves(rung_id(stored.id, key)).get("series", {})
        steps = run.first_step + run.files.steps
        _, old, new = np.intersect1d(series.get("step", []), steps, return_indices=True)
        energies = np.array(series.get("potential_energy_eV", []))[old]
        return np.allclose(energies, run.columns["potential_energy_eV"][new], rtol=0, atol=1e-4)

    def _store(self, store: Store, spec: CampaignSpec, rung: Rung) -> bool:
        """Say whether anything was new."""
        identifier, runs = rung_id(spec.id, rung.key), self._runs[rung.key]
        digest = _digest(rung, [run.files.folder for run in runs])
        if store.rung(identifier).get("imported_sha256") == digest:
            return False
        path = store.home.rung_path(identifier)
        draft = RungFolder(path.with_name(f".{path.name}.new"))
        shutil.rmtree(draft.path, ignore_errors=True)
        draft.path.mkdir()
        for run in runs:
            for segment in run.segments():
                commit = draft.commit(segment, 0.0)
        versions = {"aimd-flows": __version__} | runs[0].versions
        source = {"imported_from": str(runs[0].files.folder.resolve())}
        provenance = [{"first_step": 1, "versions": versions} | source]
        write_json(draft.path / RUNG_FILE, {"plan": rung.model_dump(), "provenance": provenance})
        with suppress(FileNotFoundError):
            shutil.rmtree(path)
        draft.path.rename(path)
        state = "completed" if commit.step >= rung.steps else "interrupted"
        conclude(store, spec, rung, RungFolder(path), state)
        store.update_rung(identifier, imported_sha256=digest)
        return True


def _digest(rung: Rung, folders: list[Path]) -> str:
    digest = hashlib.sha256(rung.model_dump_json().encode())
    for folder in folders:
        for path in sorted(path for pattern in _RESULT_FILES for path in folder.glob(pattern)):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
