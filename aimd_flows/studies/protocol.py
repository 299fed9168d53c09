"""What a kind of study is made of. docs/adding-a-study.md builds one step by step.

A study's `plan` is a generator. It yields the jobs that it needs and is sent their results. It is
run again from its start whenever a job ends, so it must be quick, and may depend on nothing but
the study's own attributes and those results.
"""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Generator, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import bson
import numpy as np
from ase import Atoms
from bson.errors import InvalidDocument

from aimd_flows.engines.protocol import Engine, Resources
from aimd_flows.engines.registry import engine_class, fingerprint
from aimd_flows.errors import RunError
from aimd_flows.execution import machine
from aimd_flows.spec.blocks import Block
from aimd_flows.spec.campaign import StructureSpec, TargetError
from aimd_flows.spec.studies import folder_name
from aimd_flows.spec.units import Dimension
from aimd_flows.store.job_folder import encode
from aimd_flows.views.figures.model import Figure
from aimd_flows.views.table import Table

#: It yields a job, a part, another plan, or a list of those that are to run side by side.
Plan = Generator[Any, Any, Any]
# Errors are looked at only at a few fixed lengths. Stopping at the first moment at which one
# happened to dip would bias it low.
_GROWTH = 1.5
_MOST_SUMMARY_BYTES = 2_000_000
_SUMMARY = "summary"  # the name of each study's last job


@dataclass(frozen=True)
class Job:
    """A piece of work for one worker. `Study.job` makes one."""

    name: str
    key: str  # the name, and a digest of all that decides the result but the length
    function: Callable[..., Any]
    inputs: dict[str, Any]
    length: int
    seconds_per_item: float
    engine: dict[str, Any]
    seed: int

    def todict(self) -> dict[str, Any]:
        """How it counts in the key of a job that has it as an input."""
        return {"key": self.key, "length": self.length}

    def __deepcopy__(self, _: Any) -> Job:
        """It never changes, and its own inputs may be large."""
        return self


@dataclass
class Summary:
    """What a study found.

    Args:
        values: What `aimd-flows results` prints. Each key carries its unit, and an error is
            `NAME_error_UNIT`.
        warnings: What a reader must know before trusting the values.
        figures: For the dashboard and the report.
        tables: Likewise.
        methods: Sentences for a paper's methods section.
        structure: The atoms that a study with `from:` this one starts from.
        engine: Resolved settings, which such a study then runs on.
        model: Anything else that it may need, such as fitted parameters.
    """

    values: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    methods: str = ""
    structure: Atoms | None = None
    engine: dict[str, Any] | None = None
    model: Any = None

    def stored(self) -> dict[str, Any]:
        drawn = {"figures": [asdict(x) for x in self.figures if x]}
        drawn["tables"] = [asdict(table) for table in self.tables]
        if (size := len(encode([self.values, drawn]))) > _MOST_SUMMARY_BYTES:
            raise RunError(
                f"The summary's values, figures and tables take {size / 1e6:.1f} MB, and the "
                f"database keeps {_MOST_SUMMARY_BYTES / 1e6:g} MB of each study. Thin its curves."
            )
        try:
            bson.encode(plain({"shown": [self.values, self.warnings, self.methods, drawn]}))
        except (AttributeError, OverflowError, InvalidDocument) as error:
            raise RunError(
                "A summary's values, figures and tables hold only numbers, text, lists, arrays "
                f"and mappings. Anything else belongs in its `structure` or `model`. ({error})"
            ) from None
        return vars(self) | drawn

    def todict(self) -> dict[str, Any]:
        """How it counts in the key of a job that has it as an input."""
        engine = fingerprint(self.engine) if self.engine else None
        used = {name: getattr(self, name) for name in ("values", "warnings", "structure", "model")}
        return used | {"engine": engine}


class Attempt(NamedTuple):
    """A step of a plan: run a study on a frozen surrogate, which may leave its trusted region."""

    study: Study
    pilot: bool  # its answer does not count, and so it may fail


class Outcome(NamedTuple):
    """What an `Attempt` is sent, once none of its jobs can go on."""

    summary: Summary | None  # None if it did not get to its end
    jobs: list[Job]  # that have ended


class Shown(NamedTuple):
    """What pages show of a study that has no summary. `Study.show` sets it."""

    figures: Sequence[Figure] = ()
    tables: Sequence[Table] = ()


class Allowance(NamedTuple):
    """What one plan may spend. Plans side by side share what was left when they began."""

    limit_s: float  # of its `spent_s`
    share: float = 1.0  # of any more budget

    def divided(self, count: int, spent_s: float) -> Allowance:
        return Allowance(spent_s + (self.limit_s - spent_s) / count, self.share / count)


class Setting(NamedTuple):
    """All that a study is given."""

    name: str
    keys: dict[str, Any]
    atoms: Callable[[], Atoms]  # a liquid takes time to build
    engine: dict[str, Any]
    seed: int
    target_error: TargetError | None = None
    budget_s: float | None = None
    source: Summary | None = None
    study: str = ""  # the name in the file, of a part too
    prefix: str = ""  # of a part's jobs
    structure: StructureSpec | None = None  # that `atoms` are built from, if they are
    source_kind: str | None = None


class Study:
    """The base of every kind of study. A kind defines `Keys`, `plan` and `summarise`.

    Attributes:
        keys: The kind's own keys, by field name, as the JSON values that they resolved to.
        atoms: The starting structure. Copy it before changing it.
        engine: The engine's resolved settings.
        source: The summary of the study that `from:` names, or None.
        source_kind: That study's kind, which `check` can read too.
        warnings: Those that `plan` adds are shown with the summary's.
        spent_s: The core time of the jobs whose results `plan` has been sent so far.
    """

    #: The name under which it is registered.
    kind: ClassVar[str]
    #: Its own keys in a campaign file. Each needs a default, unless a user must choose it.
    Keys: ClassVar[type[Block]] = Block
    #: Of `target_error`. With None, that can be given only as a percentage.
    error_dimension: ClassVar[Dimension | None] = None
    default_target_error: ClassVar[TargetError | None] = None
    default_budget_s: ClassVar[float] = 3600.0
    #: Whether it tries many meshes, so that `check` has no one mesh to show.
    varies_kpts: ClassVar[bool] = False

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.name, self.engine, self.source = setting.name, setting.engine, setting.source
        self.source_kind = setting.source_kind
        self.keys: Any = self.Keys.model_construct(**setting.keys)
        self.target_error = setting.target_error or self.default_target_error
        self.budget_s = setting.budget_s or self.default_budget_s
        self.warnings: list[str] = []
        self.shown = Shown()
        self.spent: dict[str, float] = {}  # by job key
        self.allowance = Allowance(self.budget_s)

    @cached_property
    def atoms(self) -> Atoms:
        return self._setting.atoms()

    @property
    def structure(self) -> StructureSpec | None:
        """The block that `atoms` come from, or None if another study made them."""
        return self._setting.structure

    @property
    def spent_s(self) -> float:
        return sum(self.spent.values())

    @staticmethod
    def starting_density(keys: dict[str, Any]) -> float | None:
        """In g/cm3, from its keys by field name, for a liquid that is given no density."""
        return None

    def states(self) -> dict[str, Any]:
        """Where a surrogate must first learn for it, as the `learn` study's keys by field name.

        By default these are its own `temperature_K`, `pressure_GPa` and `density_g_cm3`.
        """
        names = "temperature_K", "pressure_GPa", "density_g_cm3"
        given = {name: getattr(self.keys, name, None) for name in names}
        return {name: np.ravel(x).tolist() for name, x in given.items() if x not in (None, [])}

    def check(self) -> list[str]:
        """Warnings for `aimd-flows check`. Raise InputError if the study cannot run.

        No job has run yet, so `source` is None, and `atoms` are those that the source starts from.
        """
        return []

    def estimate(self) -> float | None:
        """Core seconds for the whole study, for `check`. None counts only its first jobs."""
        return None

    def engine_atoms(self) -> Atoms | None:
        """For `check` to size: the cell that the engine is given, if that is not the structure."""
        return None

    def reported_engine(self, summary: Summary) -> dict[str, Any]:
        """The settings that name the model of a finished study."""
        return self.engine

    def plan(self) -> Plan:
        """Yield jobs until the answer is known, and return the arguments of `summarise` by name."""
        raise NotImplementedError

    def summarise(self, job: Any, *args: Any, **found: Any) -> Summary:
        """Turn what `plan` returned into the answer. This runs as a job, so it may take long."""
        raise NotImplementedError

    def show(self, figures: Sequence[Figure] = (), tables: Sequence[Table] = ()) -> None:
        """Say what pages show, marked as provisional, while the study is unfinished or has failed.

        The plan's last call wins, and the summary replaces it. Nothing is converted or stored
        here, so a call costs only the making of its arguments.

        Args:
            figures: One that keeps its name keeps its place and its zoom on an open page.
            tables: Shown above the figures.
        """
        self.shown = Shown(tuple(figures), tuple(tables))

    def job(
        self,
        name: str,
        function: Callable[..., Any],
        *,
        length: int = 1,
        seconds_per_item: float = 0.0,
        engine: dict[str, Any] | None = None,
        **inputs: Any,
    ) -> Job:
        """A job that calls `function(running_job, **inputs)`.

        Args:
            name: What it is for. A later job of this name with other inputs or another model
                supersedes it, and its files are kept.
            function: A plain function, so that its result depends on its inputs alone.
            length: How many items it commits. Yield it again with more to extend it in place.
            seconds_per_item: An estimate, for `check` and `status`.
            engine: Resolved settings to run on, in place of the study's.
            inputs: JSON values, arrays, `Atoms`, summaries, or jobs that have finished. They are
                copied, so the plan may go on to change them.
        """
        if name == _SUMMARY:
            raise ValueError(f"A study's last job is called {name!r}. Give this one another name.")
        _require_plain(function)
        return self._job(name, function, deepcopy(inputs), length, seconds_per_item, engine)

    def _job(
        self,
        name: str,
        function: Callable[..., Any],
        inputs: dict[str, Any],
        length: int = 1,
        seconds_per_item: float = 0.0,
        engine: dict[str, Any] | None = None,
    ) -> Job:
        name, engine = self._setting.prefix + folder_name(name), engine or self.engine
        seed = _digest([self._setting.seed, self._setting.study, name])
        digest = _digest([self.kind, function.__name__, inputs, seed, fingerprint(engine)])
        key = f"{name}-{digest[:12]}"
        return Job(name, key, function, inputs, length, seconds_per_item, engine, int(seed, 16))

    def part(
        self,
        kind: type[Study],
        name: str,
        *,
        atoms: Atoms | None = None,
        engine: dict[str, Any] | None = None,
        target_error: TargetError | None = None,
        budget_s: float | None = None,
        **keys: Any,
    ) -> Study:
        """Another study as a part of this one. Yield it to be sent its `Summary`.

        `keys` are by field name, in the units that those names carry. What is not given is this
        study's own, but that the target is the part's default. The part's `spent_s` begins at
        this study's, so `budget_s` is a limit on their sum.
        """
        if unknown := keys.keys() - kind.Keys.model_fields.keys():
            raise TypeError(f"{kind.kind} has no key {min(unknown)!r}.")
        setting = self._setting._replace(
            name=name,
            keys=deepcopy(keys),
            atoms=self._setting.atoms if atoms is None else atoms.copy().copy,
            structure=self._setting.structure if atoms is None else None,
            engine=engine or self.engine,
            target_error=target_error,
            budget_s=budget_s or self.budget_s,
            prefix=f"{self._setting.prefix}{folder_name(name)}.",
        )
        return kind(setting)

    def on(self, engine: dict[str, Any], budget_s: float | None = None) -> Study:
        """The same study, not yet begun, on another engine and perhaps with another budget."""
        budget_s = budget_s or self._setting.budget_s
        return type(self)(self._setting._replace(engine=engine, budget_s=budget_s))

    def extend_to_target(
        self, jobs: Sequence[Job], measure: Callable[[list[Any]], tuple[float, float]]
    ) -> Plan:
        """Run jobs, and lengthen them all until `target_error` is met or `budget` would be spent.

        Plans and parts that are yielded in one list each get an equal share of what is left of it.

        Args:
            jobs: At the shortest length that gives an honest error.
            measure: Gives the answer and its standard error from the jobs' results.

        Returns:
            The jobs at their last length, and their results.
        """
        while True:
            results = yield list(jobs)
            value, error = measure(results)
            if self.target_error is None or error <= (wanted := self.target_error.of(value)):
                return jobs, results
            cost_s = sum(self.spent[job.key] for job in jobs)
            if self.spent_s + (_GROWTH - 1) * cost_s > self.allowance.limit_s:
                self.warnings.append(self._budget_warning(error, wanted, cost_s))
                return jobs, results
            jobs = [replace(job, length=math.ceil(_GROWTH * job.length)) for job in jobs]

    def _budget_warning(self, error: float, wanted: float, sampling_s: float) -> str:
        text = (
            f"The budget is spent, with an error of {error:.2g} where {wanted:.2g} was asked for."
        )
        if not (wanted > 0 and math.isfinite(error)):
            return text
        # An error falls as the root of the time.
        needed_s = self.spent_s - sampling_s + _GROWTH * sampling_s * (error / wanted) ** 2
        budget_s = self.budget_s + (needed_s - self.allowance.limit_s) / self.allowance.share
        minutes = math.ceil(budget_s / 60)
        return f"{text} A budget of about {minutes} min would do: raise it with `extend`."

    def summary_job(self, found: dict[str, Any]) -> Job:
        def summary(job: Any, found: dict[str, Any], given: Any) -> dict[str, Any]:
            return self.summarise(job, **found).stored()

        # All that `summarise` can read of the study, so that a change in any makes it run again.
        target = dict(self.target_error) if self.target_error else None
        given = [vars(self.keys), self.atoms, self.source, self.warnings, target, self.budget_s]
        return self._job(_SUMMARY, summary, {"found": found, "given": given})

    def engine_for_estimates(self, resources: Resources | None = None) -> Engine:
        """For `check` and `estimate` to ask what it can do and what that costs."""
        resources = resources or machine.share(1)._replace(threads=1)
        return engine_class(self.engine["name"])(self.engine, resources)


def plain(value: Any) -> Any:
    """For the database: with lists for arrays, and None for what is not a number."""
    text = json.dumps(value, default=lambda array: array.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def _require_plain(function: Callable[..., Any]) -> None:
    """What a method or a closure reads is not in the key, so its result could be a stale one."""
    inner = inspect.unwrap(function)
    if not inspect.isfunction(inner) or "<" in inner.__qualname__:
        raise TypeError(
            "A job's function must be defined at the top of a module, and be given all that it "
            f"needs as inputs. {getattr(function, '__qualname__', function)} is not."
        )


def _digest(value: Any) -> str:
    """Blind to the last digits, in which two kinds of processor differ."""
    rounded = json.loads(
        encode(value), parse_float=_significant_digits, object_hook=_with_lengths_rounded
    )
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:32]


def _significant_digits(text: str) -> float:
    return float(f"{float(text):.10g}") + 0.0  # and no negative zero


def _with_lengths_rounded(content: dict[str, Any]) -> dict[str, Any]:
    """A coordinate that should be zero has no significant digits, so these go by decimals."""
    if content.get("__ase_objtype__") == "atoms":
        for name in ("positions", "cell"):
            content[name] = [round(x, 8) + 0.0 for x in content[name]["__ndarray__"][2]]
    return content
