"""Batch jobs that each run `work` for a while. FireWorks fills in their scripts."""

import getpass
import hashlib
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from fireworks.user_objects.queue_adapters.common_adapter import CommonAdapter

from aimd_flows.errors import InputError, RunError
from aimd_flows.execution import machine
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec.blocks import suggestion
from aimd_flows.store.connection import URI_FILE_VARIABLE, URI_VARIABLE
from aimd_flows.store.home import Home
from aimd_flows.store.leases import LOST_VARIABLE

# FireWorks' name for each, the prefix of its directives, and the programs that are needed.
_SCHEDULERS = {
    "slurm": ("SLURM", "#SBATCH", ("sbatch", "squeue")),
    "pbs": ("PBS", "#PBS", ("qsub", "qselect")),
}
_PASSED_ON = (
    *(machine.CHECKPOINT_VARIABLE, LOST_VARIABLE),
    *("AIMD_FLOWS_CPMD", "PP_LIBRARY_PATH", "CPMD_PP_LIBRARY_PATH"),
)
# PBS passes on neither, and a login shell may set PATH anew.
_SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH")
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

    @property
    def threads(self) -> int:
        """Of each worker, and of each MPI rank that it starts."""
        return self.cores // max(self.workers, self.ranks)

    @property
    def memory_MB(self) -> int | None:
        return math.ceil(self.memory_GB * 1e9 / 2**20) if self.memory_GB else None


class Queue:
    """One campaign's jobs, which are known by their name."""

    def __init__(self, job: Job, home: Home, campaign_id: str) -> None:
        kind, prefix, self._programs = _SCHEDULERS[job.scheduler]
        self._job, self._pbs_pro = job, job.scheduler == "pbs" and _is_pbs_pro()
        digest = hashlib.sha256(os.fsencode(home.campaign_file(campaign_id))).hexdigest()
        self.name, self.folder = f"aimd-{digest[:8]}", home.path / "queue"
        self.uri_file, self.logs = self.folder / f"{self.name}.uri", home.path / "logs"
        minutes = math.ceil(job.wall_seconds / 60)
        if re.search(r'["%\\\n]', str(self.logs)):
            raise InputError(f'home: a queue cannot log to {self.logs}. Avoid ", % and \\ in it.')
        values = {
            "job_name": self.name,
            "walltime": f"{minutes // 60}:{minutes % 60:02d}:00",
            "cores": job.cores,
            "ranks": job.ranks,
            "cores_per_rank": job.cores // job.ranks,
            "threads": job.threads,
            "memory_MB": job.memory_MB,
            "pbs_resources": _pbs_resources(job, self._selects()),
            "search_paths": _search_paths(),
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
        self._adapter = CommonAdapter(kind, template_file=str(template), **values)

    def script(self) -> str:
        try:
            with warnings.catch_warnings(action="ignore"):  # of keys that a template leaves out
                text = self._adapter.get_script_str(str(self.folder))
        except (ValueError, UnicodeError) as error:
            raise InputError(f"--template: FireWorks cannot read it ({error}).") from None
        if self._adapter["rocket_launch"] not in text:
            raise InputError("--template: end it with a line that holds $${rocket_launch}.")
        return text.lstrip("\ufeff")

    def require_programs(self) -> None:
        if missing := [program for program in self._programs if not shutil.which(program)]:
            raise InputError(f"--scheduler: {missing[0]} is not on PATH. Run this on a login node.")

    def warning(self) -> str | None:
        if self._job.scheduler == "pbs" and self._job.ranks > 1 and not self._selects():
            return (
                "--ranks: Torque's form of request has no ranks, so this only sets their threads. "
                f"Give the launcher `-np {self._job.ranks}` in AIMD_FLOWS_CPMD."
            )
        return None

    def submit(self) -> str:
        """Gives the job's id. Its name is given here, where no template or variable changes it."""
        path = self.folder / f"{self.name}.sh"
        path.write_text(self.script())
        if self._job.scheduler == "slurm":
            words = ["sbatch", "--parsable", f"--job-name={self.name}", str(path)]
        else:
            words = ["qsub", "-N", self.name, str(path)]
        said = _ask(words, f"refused {path}")
        found = re.search(r"^\d+", said, re.MULTILINE)
        return found[0] if found else said.strip()

    def count(self) -> int:
        """Of the jobs that are queued or running."""
        user = getpass.getuser()
        if self._job.scheduler == "slurm":
            # Without --all, jobs in hidden partitions are left out.
            words = ["squeue", "--all", "--noheader", "--format=%i"]
            words += ["--user", user, "--name", self.name]
        else:
            states = "QRHWTESU" if self._pbs_pro else "QRHWTE"  # Torque refuses the suspended ones
            words = ["qselect", "-u", user, "-N", self.name, "-s", states]
        return len(_ask(words, "cannot list the jobs").split())

    def _selects(self) -> bool:
        """PBS Pro refuses a `select` beside a request in the older form."""
        older = r"^(?!.*select=).*\b(nodes|ncpus|mem|vmem|host|arch)="
        return self._pbs_pro and not any(re.search(older, line) for line in self._job.directives)


def _ask(words: list[str], failure: str) -> str:
    """The output of a scheduler's program. SQUEUE_* variables would filter what it lists."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    environment.pop(URI_VARIABLE, None)  # a scheduler would store the password with each job
    try:
        ended = subprocess.run(
            words,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"{words[0]} gave no answer in {_PATIENCE_SECONDS} s.") from None
    except OSError as error:
        raise RunError(f"{words[0]} cannot be run ({error.strerror}).") from None
    if ended.returncode:
        reason = " ".join((ended.stderr or ended.stdout).split()) or "it gave no reason"
        raise RunError(f"{words[0]} {failure}: {reason.rstrip('.')}.")
    return ended.stdout


def _is_pbs_pro() -> bool:
    """Or OpenPBS, as opposed to Torque."""
    with suppress(RunError):
        return "pbs_version" in _ask(["qsub", "--version"], "failed")
    return False


def _pbs_resources(job: Job, selects: bool) -> str:
    memory = [f"mem={job.memory_MB}mb"] if job.memory_MB else []
    if selects:
        chunk = [f"ncpus={job.cores}", f"mpiprocs={job.ranks}", f"ompthreads={job.threads}"]
        return f"#PBS -l select=1:{':'.join(chunk + memory)}"
    return "\n".join(f"#PBS -l {request}" for request in [f"nodes=1:ppn={job.cores}", *memory])


def _search_paths() -> str:
    """Shell lines that put the submitter's folders before the job's own."""
    return "\n".join(
        f'export {name}={shlex.quote(os.environ[name])}"${{{name}:+:${name}}}"'
        for name in _SEARCH_PATHS
        if os.environ.get(name)
    )


def _launch(job: Job, home: Home, campaign_id: str, uri_file: Path) -> str:
    """The database's address goes in a private file: others can read a job's script or settings."""
    variables = {name: os.environ[name] for name in _PASSED_ON if os.environ.get(name)}
    variables[URI_FILE_VARIABLE] = str(uri_file)
    variables[machine.MODULES_VARIABLE] = os.pathsep.join(machine.module_folders())
    words = ["env", *(f"{name}={value}" for name, value in variables.items())]
    words += [sys.executable, "-m", "aimd_flows", "--home", str(home.path), "work", campaign_id]
    words += ["--batch", "--workers", str(job.workers), "--wall-time", f"{job.wall_seconds:.0f}s"]
    if job.memory_GB:
        words += ["--memory", f"{machine.USABLE_SHARE_OF_MEMORY * job.memory_GB:.3g}GB"]
    return f"exec {shlex.join(words)}"
