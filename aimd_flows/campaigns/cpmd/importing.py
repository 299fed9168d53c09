"""CPMD runs that were made elsewhere: inputs out, and results back in."""

import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from aimd_flows import __version__
from aimd_flows.campaigns.cpmd.advice import cpmd_advice
from aimd_flows.campaigns.cpmd.imported_folder import holdings, recover, replace_run
from aimd_flows.campaigns.cpmd.imported_spec import describe_run
from aimd_flows.campaigns.plan import Plan
from aimd_flows.engines.cpmd import offline
from aimd_flows.engines.cpmd.finished import FinishedRun, find_md_input, read_own_run, read_stage
from aimd_flows.engines.cpmd.settings import Settings
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.campaign_file import checked_name
from aimd_flows.spec.names import stored_name
from aimd_flows.spec.rungs import Rung, plan_rungs
from aimd_flows.spec.units import Duration
from aimd_flows.store.campaign_folder import write_campaign
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.home import CAMPAIGN_FILE, read_json, write_json
from aimd_flows.store.leases import leasing
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.structures.start import template_atoms
from aimd_flows.studies.ladder.results.documents import add_rungs
from aimd_flows.studies.ladder.runs.concluding import conclude
from aimd_flows.studies.ladder.runs.preparing import prepared_atoms

_RESULT_FILES = ("ENERGIES", "*TRAJECTORY", "STRESS", "CELL", "levels-*.out", "pulay-*.out")


def write_inputs(plan: Plan, folder: Path) -> None:
    spec = plan.spec
    if spec.studies:
        raise InputError(
            "studies: a script can run only ladders, since a study chooses its jobs as it goes. "
            "Remove the studies, or use `run`."
        )
    if any(ladder.search for ladder in spec.ladders):
        raise InputError("ladders: a search chooses its rungs as it goes. Remove it, or use `run`.")
    if spec.engine["name"] != "cpmd":
        raise InputError(cpmd_advice(spec))
    if spec.dynamics.target_errors:
        raise InputError("dynamics.target_error: a script cannot judge errors. Remove the key.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"-o: {folder} exists and is not an empty folder. Name a new one.")
    beside = folder.resolve().parent
    beside.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".cpmd-inputs-", dir=beside) as name:
        draft = Path(name)
        offline.write_folder(spec, plan.rungs, lambda rung: prepared_atoms(spec, rung), draft)
        write_json(draft / CAMPAIGN_FILE, {"spec": spec.model_dump()})
        folder.mkdir(exist_ok=True)
        for path in draft.iterdir():
            shutil.move(path, folder / path.name)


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
            settings = Settings.stored(spec.engine)
        except (KeyError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{folder / CAMPAIGN_FILE} is not from `cpmd-inputs`.") from None
        atoms = template_atoms(spec.structure, spec.structure.density_g_cm3)
        for rung in plan_rungs(spec):
            runs = (
                read_stage(folder, stage, settings, atoms) for stage in offline.stages(spec, rung)
            )
            if begun := [run for run in runs if run]:
                self._runs[rung.key] = begun
        if not self._runs:
            raise InputError(f"{folder}: nothing has run yet. Run its {offline.SCRIPT} first.")
        return spec

    def into(self, store: Store, say: Callable[[str], None]) -> str:
        """Store what is new, and give the campaign's name."""
        with store.home.campaigns_lock():
            spec = self._campaign_in(store, say)
            rungs = plan_rungs(spec)
            store.home.folder("campaigns", spec.id)
            for rung in rungs:
                self._require_no_loss(store, spec, rung)
            write_campaign(store.home.campaign_folder(spec.id), spec, origin=self._origin)
            store.add_imported_campaign(spec, self._origin)
            add_rungs(store, spec, rungs, {})
            changed = [
                rung for rung in rungs if rung.key in self._runs and self._store(store, spec, rung)
            ]
        say(
            f"Imported {len(changed)} rung(s) into {spec.name}."
            if changed
            else f"{spec.name} has all of this already."
        )
        return spec.name

    def _require_no_loss(self, store: Store, spec: CampaignSpec, rung: Rung) -> None:
        path, runs = store.home.job_path(rung_id(spec.id, rung.key)), self._runs.get(rung.key, [])
        recover(path)
        ours = {
            "steps": runs[-1].last_step if runs else 0,
            "frames": sum(run.files.frame_count for run in runs),
            "pressures": sum(np.isfinite(run.columns["pressure_GPa"]).sum() for run in runs),
            "sets of eigenvalues": sum(len(run.levels) for run in runs),
        }
        known = store.rungs({"_id": rung_id(spec.id, rung.key)}, ["steps"])
        held = holdings(path) or {"steps": known[0]["steps"] if known else 0}
        for kind, count in held.items():
            if count > ours[kind]:
                raise InputError(
                    f"{spec.name} already holds {count} {kind} of {rung.key}, and this folder only "
                    f"{ours[kind]}. Nothing was changed. Put the missing files back, or `remove` "
                    "that campaign first."
                )

    def _campaign_in(self, store: Store, say: Callable[[str], None]) -> CampaignSpec:
        name = stored_name(self.spec.name, store.names())
        spec = self.spec.model_copy(update={"name": name})
        alike = store.find_imported(self._origin)
        if same := next((found for found in alike if self._continues(store, found)), None):
            if store.other_home_of(same["_id"]):
                store.require_own(same["_id"])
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
        if next(iter(self._runs)) != plan_rungs(stored)[0].key:
            return False
        return all(
            _same_energies(run, store.curves(rung_id(stored.id, key)).get("series", {}))
            for key, runs in self._runs.items()
            for run in runs
        )

    def _store(self, store: Store, spec: CampaignSpec, rung: Rung) -> bool:
        """Say whether anything was new."""
        identifier, runs = rung_id(spec.id, rung.key), self._runs[rung.key]
        failures = (run.soundness.failure(rung.discarded_steps) for run in runs)
        error, cut_short = next(filter(None, failures), None), runs[-1].soundness.cut_short
        digest = _digest(runs, rung, spec.engine, error, cut_short)
        path, known = store.home.job_path(identifier), store.rung(identifier)
        if known.get("imported_sha256") == digest and holdings(path):
            return False
        versions = {"aimd-flows": __version__} | runs[0].versions
        source = {"imported_from": str(runs[0].files.folder.resolve())}
        entries = {
            "plan": rung.model_dump(),
            "provenance": [{"first_step": 1, "versions": versions} | source],
            "error": error,
            "cut_short": cut_short,
        }
        whole = runs[-1].last_step >= rung.steps and not cut_short
        state = "failed" if error else "completed" if whole else "interrupted"
        with leasing(path):
            store.update_job(identifier, imported_sha256=None)  # a kill leaves it to do again
            replace_run(path, (segment for run in runs for segment in run.segments()), entries)
            conclude(store, spec, rung, RungFolder(path), state)
            store.update_job(identifier, error=error, imported_sha256=digest)
        return True


def _same_energies(run: FinishedRun, series: Document) -> bool:
    steps = run.first_step + run.files.steps
    _, old, new = np.intersect1d(series.get("step", []), steps, return_indices=True)
    energies = np.array(series.get("potential_energy_eV", []))[old]
    return np.allclose(energies, run.columns["potential_energy_eV"][new], rtol=0, atol=1e-4)


def _digest(runs: list[FinishedRun], *findings: object) -> str:
    """Of the files' numbers, and of all that the inputs and outputs were found to say."""
    digest = hashlib.sha256(repr(findings).encode())
    for run in runs:
        digest.update(repr((run.notes, run.timestep_fs, run.atoms.get_masses().sum())).encode())
        folder = run.files.folder
        for path in sorted(path for pattern in _RESULT_FILES for path in folder.glob(pattern)):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
