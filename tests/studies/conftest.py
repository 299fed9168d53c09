import pytest

from aimd_flows.engines.protocol import Resources
from aimd_flows.errors import Interrupted
from aimd_flows.store.job_folder import JobFolder
from aimd_flows.studies.learning.visits import run_guarded
from aimd_flows.studies.replay import replay_studies
from aimd_flows.studies.running_job import RunningJob


@pytest.fixture
def run_studies(load, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)  # no power is cut here

    def run(*overrides, text, should_stop=bool, engine=None, folder="jobs"):
        """In this process, with no database. The replays by name. Every item counts as a second."""
        spec, root = load(*overrides, text=text), tmp_path / folder
        while True:
            replays = replay_studies(spec, root)
            pending = [(name, job) for name, x in replays.items() for job in x.pending.values()]
            if not pending:
                return replays
            for name, job in pending:
                (path := root / name / job.key).mkdir(parents=True, exist_ok=True)
                (saved := JobFolder(path)).begin({})
                running = RunningJob(job, saved, Resources(1, 1.0), should_stop, lambda _: None)
                if engine:
                    running.engine = engine
                try:
                    result = run_guarded(running, job)
                except Interrupted:
                    continue
                saved.finish(job.length, result, len(running.items))

    return run
