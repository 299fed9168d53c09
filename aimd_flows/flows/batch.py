"""Batch jobs that each run `work` for a while, through FireWorks' own queue adapter."""

import hashlib
import io
import logging
import math
import os
import re
import shlex
import shutil
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from fireworks.user_objects.queue_adapters.common_adapter import CommonAdapter

from aimd_flows.errors import InputError, RunError
from aimd_flows.flows import machine
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec.blocks import suggestion
from aimd_flows.store.claims import LOST_VARIABLE
from aimd_flows.store.connection import URI_FILE_VARIABLE
from aimd_flows.store.home import Home

# FireWorks' name for each, the prefix of its directives, and the programs that are needed.
_SCHEDULERS = {
    "slurm": ("SLURM", "#SBATCH", ("sbatch", "squeue")),
    "pbs": ("PBS", "#PBS", ("qsub", "qselect")),
}
_PASSED_ON = (
    *(machine.CHECKPOINT_VARIABLE, LOST_VARIABLE),
    *("AIMD_FLOWS_CPMD", "PP_LIBRARY_PATH", "CPMD_PP_LIBRARY_PATH"),
)
_SHORTEST_SECONDS, _PATIENCE_SECONDS = 60, 60


@dataclass(frozen=True)
class Job:
    scheduler: str
    wall_seconds: float
    cores: int = 1
    ranks: int = 1
    workers: int = 1
    memory_GB: float | None = None
    partition: str | None = None
    account: str | None = None
    directives: list[str] = field(default_factory=list)
    setup: list[str] = field(default_factory=list)  # shell lines, which are the user's own
    template: Path | None = None

    def __post_init__(self) -> None:
        if self.scheduler not in _SCHEDULERS:
            hint = suggestion(self.scheduler, _SCHEDULERS)
            raise InputError(f"--scheduler: {self.scheduler!r} is not known. {hint}")
        if self.wall_seconds < _SHORTEST_SECONDS:
            raise InputError("--wall-time: give at least 1 min.")
        if self.workers > self.cores or self.cores % self.ranks:
            raise InputError(
                "--cores: give at least one for each worker, and a multiple of --ranks."
            )
        for option, word in (("--partition", self.partition), ("--account", self.account)):
            if word is not None and not re.fullmatch(r"[\w.,@+-]+", word, re.ASCII):
                raise InputError(f"{option}: give one word, not {word[:60]!r}.")
        if any(not line.isprintable() for line in self.directives):
            raise InputError("--directive: give one line, and repeat the option for another.")
        if self.template and not self.template.is_file():
            raise InputError(f"--template: {self.template} is not a file.")


class Queue(CommonAdapter):
    """It counts one campaign's jobs, by their name, where FireWorks counts all of the user's."""

    def __init__(self, job: Job, home: Home, campaign_id: str) -> None:
        kind, prefix, self._programs = _SCHEDULERS[job.scheduler]
        digest = hashlib.sha256(os.fsencode(home.campaign_file(campaign_id))).hexdigest()
        self.name, self.folder = f"aimd-{digest[:8]}", home.path / "queue"
        self.uri_file, self.logs = self.folder / f"{self.name}.uri", home.path / "logs"
        self._complaints, minutes = io.StringIO(), math.ceil(job.wall_seconds / 60)
        if re.search(r'["%\\\n]', str(self.logs)):
            raise InputError(f'home: a queue cannot log to {self.logs}. Avoid ", % and \\ in it.')
        values = {
            "job_name": self.name,
            "walltime": f"{minutes // 60}:{minutes % 60:02d}:00",
            "cores": job.cores,
            "ranks": job.ranks,
            "cores_per_rank": job.cores // job.ranks,
            "memory_MB": job.memory_GB and math.ceil(job.memory_GB * 1e9 / 2**20),
            "queue": job.partition,
            "account": job.account,
            "log_folder": self.logs,
            "directives": "\n".join(f"{prefix} {line}" for line in job.directives),
            "pre_rocket": "\n".join(job.setup),
            "rocket_launch": _launch(job, home, campaign_id, self.uri_file),
        }
        if any("$$" in str(value) for value in values.values()):
            raise InputError(
                "FireWorks drops any line with $$ in it. Use $BASHPID, or a --template."
            )
        template = job.template or shipped_folder("templates") / "queue" / f"{job.scheduler}.sh"
        super().__init__(kind, template_file=str(template), timeout=_PATIENCE_SECONDS, **values)

    def script(self) -> str:
        try:
            with warnings.catch_warnings(action="ignore"):  # of keys that a template leaves out
                text = self.get_script_str(str(self.folder))
        except (ValueError, UnicodeError) as error:
            raise InputError(f"--template: FireWorks cannot read it ({error}).") from None
        if self["rocket_launch"] not in text:
            raise InputError("--template: end it with a line that holds $${rocket_launch}.")
        return text.lstrip("\ufeff")

    def require_programs(self) -> None:
        if missing := [program for program in self._programs if not shutil.which(program)]:
            raise InputError(f"--scheduler: {missing[0]} is not on PATH. Run this on a login node.")

    def submit(self) -> str:
        path = self.folder / f"{self.name}.sh"
        path.write_text(self.script())
        self._complaints = io.StringIO()
        if not (job_id := self.submit_to_queue(str(path))):
            said = re.search(r"response reads: b?['\"](.*)['\"]", self._complaints.getvalue())
            reason = said[1].replace("\\n", " ").strip() if said else "it gave no reason"
            raise RunError(f"{self._programs[0]} refused {path}: {reason}")
        return str(job_id)

    def get_qlogger(self, name: str) -> logging.Logger:
        logger = logging.Logger(name, logging.ERROR)
        logger.addHandler(logging.StreamHandler(self._complaints))
        return logger

    def _get_status_cmd(self, username: str) -> list[str]:
        if self.q_type == "SLURM":
            return ["squeue", "--noheader", "--format=%i", "--user", username, "--name", self.name]
        return ["qselect", "-u", username, "-N", self.name, "-s", "QRHWTE"]

    def _parse_njobs(self, output_str: str, username: str) -> int:
        return len(output_str.split())


def _launch(job: Job, home: Home, campaign_id: str, uri_file: Path) -> str:
    """The database's address goes in a private file: others can read a job's script or settings."""
    variables = {name: os.environ[name] for name in _PASSED_ON if os.environ.get(name)}
    variables[URI_FILE_VARIABLE] = str(uri_file)
    words = ["env", *(f"{name}={value}" for name, value in variables.items())]
    words += [sys.executable, "-m", "aimd_flows", "--home", str(home.path), "work", campaign_id]
    words += ["--batch", "--workers", str(job.workers), "--wall-time", f"{job.wall_seconds:.0f}s"]
    if job.memory_GB:
        words += ["--memory", f"{machine.USABLE_SHARE_OF_MEMORY * job.memory_GB:.3g}GB"]
    return f"exec {shlex.join(words)}"
