"""`Campaign`, which the command line calls too. Each method imports only what it needs."""

# Without this, inspect.signature would fail on names that are imported for type checkers alone.
from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

from aimd_flows.campaigns.queueing import JobOptions
from aimd_flows.campaigns.stored_campaign import Overrides, StoredCampaign, seconds_of, whole_number
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import duration
from aimd_flows.text_files import Say, typed_path

if TYPE_CHECKING:
    from ase import Atoms

    from aimd_flows.campaigns.plan import Plan, TypedCampaign
    from aimd_flows.campaigns.results import Results


class Campaign(StoredCampaign):
    """A structure, an engine and the studies to make of them, under one name.

    The arguments are the keys of a campaign file (docs/campaign-file.md). A quantity is text with
    its unit, as in "300 K". Any value may also be a number, a boolean, a tuple, an array or a path.
    Nothing is checked or stored until a method is called. Bad input raises `InputError`, and a
    failed run `RunError`.

    Args:
        name: Under which it is stored. Running the same name again resumes it.
        structure: A `structure` block, or `Atoms`. A study's own may be `Atoms` too.
        engine: An `engine` block, or an engine's name.
        ladders: Their blocks.
        studies: Their blocks, each with its `kind`.
        home: The data folder. Default: $AIMD_FLOWS_HOME, or ~/.aimd-flows.
        uri: Of a MongoDB server. Default: $AIMD_FLOWS_MONGO_URI, or the embedded server.
        say: Is called with each message and line of progress. Default: print to standard error.
        keys: The file's other keys: description, seed, replicas, dynamics, prepare and learn.
    """

    _source: TypedCampaign | None  # None: it is known only by its name

    def __init__(
        self,
        name: str,
        *,
        structure: Atoms | Mapping[str, Any] | None = None,
        engine: Mapping[str, Any] | str | None = None,
        ladders: Sequence[Mapping[str, Any]] | None = None,
        studies: Sequence[Mapping[str, Any] | str] | None = None,
        home: str | Path | None = None,
        uri: str | None = None,
        say: Say | None = None,
        **keys: Any,
    ) -> None:
        from aimd_flows.campaigns.plan import TypedCampaign
        from aimd_flows.campaigns.python_values import as_tree

        self._begin(name, home, uri, say)
        tree = as_tree({"name": name, "structure": structure, "engine": engine} | keys)
        lists = as_tree({"ladders": ladders, "studies": studies})
        tree |= {key: blocks for key, blocks in lists.items() if blocks not in (None, [])}
        self._source = TypedCampaign(tree, str(Path.cwd()))

    def _begin(self, name: str, home: str | Path | None, uri: str | None, say: Say | None) -> None:
        StoredCampaign.__init__(self, name, home, uri, say)
        self._source = None
        self._overrides: list[str] = []
        self._assumed: list[str] = []  # in reading its file

    @classmethod
    def from_file(
        cls,
        path: str | Path,
        overrides: Overrides | None = None,
        *,
        home: str | Path | None = None,
        uri: str | None = None,
        say: Say | None = None,
    ) -> Self:
        """The campaign in a file, which is read now.

        Args:
            path: A campaign file, or the name of a ready campaign.
            overrides: Keys to change, as in {"dynamics.production": "2 ps"}.
            home, uri, say: As for `Campaign`.
        """
        from aimd_flows.campaigns.earlier_editions import as_stored, stored_edition
        from aimd_flows.campaigns.plan import read_source
        from aimd_flows.campaigns.python_values import as_overrides

        campaign = cls.stored(str(path), home=home, uri=uri, say=say)
        say, changes = campaign._assumed.append, as_overrides(overrides)
        source = read_source(str(path), say)
        stored = stored_edition(source, changes, campaign._home, say)
        campaign._source = stored or source
        campaign._overrides = changes if stored else as_stored(str(path), changes, campaign._home)
        return campaign

    @classmethod
    def stored(
        cls,
        name: str,
        *,
        home: str | Path | None = None,
        uri: str | None = None,
        say: Say | None = None,
    ) -> Self:
        """A campaign that was submitted or imported before, as it now stands.

        Args:
            name: Its name.
            home, uri, say: As for `Campaign`.
        """
        campaign = cls.__new__(cls)
        campaign._begin(name, home, uri, say)
        return campaign

    @classmethod
    def import_from(
        cls,
        path: str | Path,
        *,
        name: str | None = None,
        input: str | Path | None = None,
        equilibration: str | None = None,
        trust: bool | Callable[[list[str]], bool] = False,
        home: str | Path | None = None,
        uri: str | None = None,
        say: Say | None = None,
    ) -> Self:
        """Store a campaign from an archive, or from a folder of CPMD runs.

        Args:
            path: What `export_archive` wrote, or the folder.
            name: For the campaign. Default: its own.
            input: The CPMD input that made the run, if the folder has several.
            equilibration: Of a CPMD run, left out of its averages, as in "1 ps". Default: a fifth.
            trust: An archive that names a calculator runs that code. It is refused unless this is
                True, or a function that is given the calculators and returns True.
            home, uri, say: As for `Campaign`.
        """
        from aimd_flows.campaigns.importing import import_archive, import_folder

        campaign, path = cls.stored(str(path), home=home, uri=uri, say=say), typed_path(path)
        discarded = duration("--equilibration", equilibration)
        if not path.is_file():
            md_input = None if input is None else typed_path(input)
            campaign._name = import_folder(campaign._session, path, name, md_input, discarded)
        elif input or equilibration:
            raise InputError("--input and --equilibration: an archive's campaign fixes both.")
        else:
            with campaign._session() as session:
                campaign._name = import_archive(session, path, name, trust)
        return campaign

    @property
    def name(self) -> str:
        """The name by which `Results` and the command line know it."""
        return self._name if (edited := self._edited()) is None else edited.file().name

    def check(self, workers: int = 1, memory: str | None = None) -> dict[str, Any]:
        """Validate it and estimate its cost. Nothing is run or stored.

        Args:
            workers, memory: As for `run`.

        Returns:
            What `aimd-flows check --json` prints. `print` shows it as text.
        """
        from aimd_flows.campaigns.checking import Checked

        return Checked(self._plan(workers, memory))

    def submit(self, memory: str | None = None) -> None:
        """Store it and queue its jobs, for `work`. Failed jobs are queued again.

        Args:
            memory: As for `run`.
        """
        plan = self._plan(1, memory)
        with self._session() as session:
            session.submit(plan)

    def run(
        self, workers: int = 1, memory: str | None = None, wall_time: str | None = None
    ) -> Results:
        """Run it to its end. Run again, it resumes. Ctrl-C saves checkpoints and stops it.

        Args:
            workers: How many jobs run side by side, each in a process of its own.
            memory: For all workers, as in "8 GB". Default: 80% of what is free.
            wall_time: Return before this has passed since the call, as in "2 h", finished or not.

        Raises:
            RunError: A job or a study failed, or it was stopped. `results` has what did finish.
        """
        from aimd_flows.engines.registry import engine_class
        from aimd_flows.execution.supervisor import Allocation

        began, wall_seconds = time.monotonic(), seconds_of(wall_time)
        plan = self._plan(workers, memory)
        for name in plan.engine_names:
            engine_class(name).installation()
        with self._session() as session:
            plan = session.submit(plan)
            allocation = Allocation(plan.workers, plan.resources, wall_seconds, began=began)
            session.work([plan.spec.id], allocation)
        return self.results()

    @classmethod
    def work_on_all(
        cls,
        workers: int = 1,
        memory: str | None = None,
        wall_time: str | None = None,
        batch: bool = False,
        *,
        home: str | Path | None = None,
        uri: str | None = None,
        say: Say | None = None,
    ) -> None:
        """Run every submitted campaign that is not stopped.

        Args:
            workers, memory, wall_time, batch: As for `work`.
            home, uri, say: As for `Campaign`.
        """
        cls.stored("", home=home, uri=uri, say=say)._work(None, workers, memory, wall_time, batch)

    def queue(
        self, wall_time: str, jobs: int = 4, this_host: bool = False, **options: Unpack[JobOptions]
    ) -> Results:
        """Keep a Slurm or PBS queue fed with batch jobs until it ends.

        Args:
            wall_time: Of each batch job, as in "24 h".
            jobs: The most that are queued or running at once.
            this_host: They all run here, so that the embedded server will do.
            options: As for `job_script`.
        """
        from aimd_flows.campaigns import queueing

        job, jobs = queueing.batch_job(wall_time, options), whole_number("jobs", jobs)
        if not this_host:
            queueing.require_shared_server(self._uri)
        plan = self._plan(1, queueing.worker_memory(job)) if self._source else None
        with self._session() as session:
            campaign_id, batch = queueing.queue_of(session, job, plan, self.name)
            batch.require_programs()
            if plan:
                session.submit(plan)
            session.resume(campaign_id)
            session.feed(campaign_id, batch, jobs, job.workers)
        return self.results()

    def job_script(self, wall_time: str, **options: Unpack[JobOptions]) -> str:
        """The script that `queue` would submit. docs/cluster.md describes the options.

        Args:
            wall_time: Of each batch job, as in "24 h".
            options: scheduler ("slurm" or "pbs"); cores, workers, MPI ranks and memory (as in
                "64 GB") of each job; partition and account; directives and setup, as lists of
                lines; and template, the path of your own script.
        """
        from aimd_flows.campaigns import queueing

        job = queueing.batch_job(wall_time, options)
        plan = self._plan(1, queueing.worker_memory(job)) if self._source else None
        with self._session() as session:
            return queueing.queue_of(session, job, plan, self.name)[1].script()

    def extend(
        self,
        overrides: Overrides | None = None,
        *,
        time: str | None = None,
        rung: str | None = None,
        memory: str | None = None,
    ) -> None:
        """Add time, rungs, ladders, replicas or studies, or change a study. `run` runs them.

        The stored campaign becomes this one, with the overrides. Nothing computed is lost.

        Args:
            overrides: Keys to change, as in {"studies.0.target_error": "1 %"}.
            time: More production for every rung, as in "2 ps".
            rung: The key of the only one to get that time.
            memory: As for `run`.
        """
        if rung and not time:
            raise InputError("--rung: also say how much longer, as in --time 2ps.")
        self._revise(overrides, False, memory, duration("--time", time), rung)

    def retry(self, overrides: Overrides | None = None, *, memory: str | None = None) -> None:
        """Queue failed jobs again. `run` runs them.

        Args:
            overrides: Settings to change for them and for those that have not begun, as in
                {"dynamics.timestep": "1 fs"}. docs/upkeep.md says which may change.
            memory: As for `run`.
        """
        self._revise(overrides, True, memory)

    def confirm(
        self,
        rungs: Sequence[str] = (),
        overrides: Overrides | None = None,
        *,
        workers: int = 1,
        memory: str | None = None,
        submit_only: bool = False,
    ) -> list[Self]:
        """Continue a surrogate's transition with pure DFT, in a new campaign for each rung.

        Args:
            rungs: Their keys. Default: the two ends of each bracket.
            overrides: Keys to change in the new campaigns.
            workers, memory: As for `run`.
            submit_only: Only queue them.
        """
        from aimd_flows.campaigns.confirming import confirm
        from aimd_flows.campaigns.python_values import as_overrides

        keys = [rungs] if isinstance(rungs, str) else rungs
        changes, workers = as_overrides(overrides), whole_number("workers", workers)
        with self._session() as session:
            names = confirm(session, self.name, keys, changes, workers, memory, submit_only)
        return [self.stored(x, home=self._home.path, uri=self._uri, say=self._say) for x in names]

    def cpmd_inputs(self, folder: str | Path) -> None:
        """Write CPMD's inputs for its ladders, and a script that runs them elsewhere.

        Args:
            folder: A new folder, which `import_from` reads back.
        """
        from aimd_flows.campaigns.cpmd.importing import write_inputs

        plan, folder = self._plan(1, None), typed_path(folder)
        write_inputs(plan, folder)
        for warning in plan.warnings:
            self._say(warning)
        self._say(
            f"Wrote {len(plan.rungs)} rung(s). Run {folder / 'run.sh'} where CPMD is, then read "
            "the folder back with `aimd-flows import`."
        )

    def _edited(self) -> TypedCampaign | None:
        return self._source.with_overrides(self._overrides) if self._source else None

    def _plan(self, workers: int, memory: str | None) -> Plan:
        from aimd_flows.campaigns.plan import make_plan, plan_source

        workers = whole_number("workers", workers)
        if self._source:
            return plan_source(
                self._source, self._overrides, workers, memory, self._assumed, self._home
            )
        with self._store() as store:
            campaign_id = store.campaign(self.name)["_id"]
            return make_plan(store.home_of(campaign_id).spec(campaign_id), workers, memory)

    def _revise(
        self,
        overrides: Overrides | None,
        retrying: bool,
        memory: str | None,
        more: units.Duration | None = None,
        only: str | None = None,
    ) -> None:
        from aimd_flows.campaigns.python_values import as_overrides
        from aimd_flows.campaigns.revising import outcome, revise

        changes, name = as_overrides(overrides), self.name
        with self._session(finish_revisions=False) as session:  # this may be the same call again
            store, launchpad, edited = session.store, session.launchpad, self._edited()
            try:
                done = revise(
                    store, launchpad, name, changes, retrying, more, only, memory, self._say, edited
                )
            except KeyboardInterrupt:
                self._say(
                    "Interrupted. Repeat this command to finish it. Nothing will be added twice."
                )
                raise
            self._say(outcome(done, store.campaign(name)["spec"], retrying))
        self._overrides += changes
