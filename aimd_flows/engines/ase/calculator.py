"""Import and build the calculator that the settings name, and run it in a folder of its own."""

import base64
import errno
import hashlib
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from functools import lru_cache
from importlib.util import module_from_spec, spec_from_file_location
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from aimd_flows.engines.ase.settings import Settings, with_inputs
from aimd_flows.errors import InputError, Interrupted, RunError, TransientError


class ExternalCalculator(Calculator):
    """Another calculator, with its failures as `RunError` and always a free energy.

    Attributes:
        inner: The calculator itself.
    """

    def __init__(self, settings: Settings, folder: Path) -> None:
        super().__init__()
        self._settings, self._folder = settings, folder.absolute()
        self.implemented_properties = ["energy", "free_energy", "forces"]
        if settings.stress:
            self.implemented_properties.append("stress")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._files = _unpacked(tuple(settings.files.items()))
        with _running_in(self._folder):
            self.inner = _build(settings, Path(self._files.name))

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results = {}
        atoms = self.atoms.copy()
        atoms.constraints = []  # ASE applies them to this calculator's results
        try:
            with _running_in(self._folder):
                atoms.calc = self.inner
                results = _results(atoms, self._settings.stress)
        except RunError, Interrupted:
            raise
        except (Exception, SystemExit) as error:
            failure = TransientError if _is_passing(error) else RunError
            raise failure(f"{self._settings.calculator} failed: {_said(error)}") from error
        if not all(np.isfinite(value).all() for value in results.values()):
            raise RunError(
                f"{self._settings.calculator} gave a result that is not finite. Check for "
                "overlapping atoms."
            )
        self.results = results

    @contextmanager
    def in_folder(self) -> Iterator[Any]:
        """The calculator itself, for its other methods."""
        with _running_in(self._folder):
            yield self.inner


def imported(settings: Settings) -> Any:
    """The class or function that the settings name."""
    with redirect_stdout(sys.stderr):
        return _factory(settings, Path(_unpacked(tuple(settings.files.items())).name))


def _results(atoms: Atoms, with_stress: bool) -> dict[str, Any]:
    results: dict[str, Any] = {}
    # Stress first: a calculator that computes only what is asked finds the rest on the way to it.
    if with_stress:
        try:
            results["stress"] = np.array(atoms.get_stress(), dtype=float)
        except PropertyNotImplementedError:
            raise RunError(
                "The calculator gives no stress with these arguments. Change them, or set "
                "engine.stress to false."
            ) from None
    results["forces"] = np.array(atoms.get_forces(), dtype=float)
    results["energy"] = float(atoms.get_potential_energy())
    try:
        results["free_energy"] = float(atoms.get_potential_energy(force_consistent=True))
    except PropertyNotImplementedError:  # without smearing there is only one energy
        results["free_energy"] = results["energy"]
    return results


@contextmanager
def _running_in(folder: Path) -> Iterator[None]:
    """What it prints must not mix with a command's JSON."""
    with chdir(folder), redirect_stdout(sys.stderr):
        yield


@lru_cache(maxsize=4)
def _unpacked(files: tuple[tuple[str, str], ...]) -> TemporaryDirectory:
    """One copy serves a process, and no job's folder holds a model."""
    folder = TemporaryDirectory(prefix="aimd-flows-model-")
    for name, content in files:
        path = Path(folder.name) / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(base64.b64decode(content))
    return folder


def _build(settings: Settings, files: Path) -> Any:
    factory = _factory(settings, files)
    arguments = with_inputs(
        settings.arguments, lambda key, text: str(files / text) if text in settings.files else text
    )
    try:
        built = factory(**arguments)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"engine.arguments: {settings.calculator} could not be built with them: "
            f"{_said(error)} Check them against its manual."
        ) from None
    if isinstance(built, Atoms) or not hasattr(built, "get_forces"):
        raise InputError(
            f"engine.calculator: {settings.calculator} gave an object of type "
            f"{type(built).__name__}. Name an ASE calculator's class, or a function that returns a "
            "calculator."
        )
    return built


def _factory(settings: Settings, files: Path) -> Any:
    path = settings.calculator
    try:
        if settings.module_file in settings.files:
            module = _own_module(files / settings.module_file)
            found = attrgetter(path.partition(".")[2])(module)
        else:
            found = resolve_name(path)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"engine.calculator: {path} cannot be imported: {_said(error)} Check its spelling, "
            "and that its package is installed wherever workers run."
        ) from None
    if not callable(found):
        raise InputError(
            f"engine.calculator: {path} is a {type(found).__name__}. Name a class or a function, "
            "as in ase.calculators.emt.EMT."
        )
    return found


def _own_module(path: Path) -> Any:
    """Named by its digest, since two campaigns may each have their own of one name."""
    name = f"{path.stem}_{hashlib.sha256(path.read_bytes()).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _is_passing(error: BaseException) -> bool:
    """A full disk or memory says nothing against the structure."""
    full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    return full or isinstance(error, MemoryError)


def _said(error: BaseException) -> str:
    words = " ".join(str(error).split())[:400].rstrip(".")
    return f"{type(error).__name__}: {words}." if words else f"{type(error).__name__}."
