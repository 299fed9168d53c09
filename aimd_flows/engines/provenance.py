"""The versions of the software that a result came from."""

import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, packages_distributions, version

from aimd_flows import __version__

_distributions = cache(packages_distributions)


@cache
def software_versions(packages: tuple[str, ...]) -> dict[str, str]:
    """`packages` are an engine's own."""
    versions = {"aimd-flows": __version__, "python": platform.python_version()}
    for package in ("ase", "numpy", "scipy", "fireworks", *packages):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions


def versions_behind(import_path: str) -> dict[str, str]:
    """Those of the distributions that a module comes from. It is not imported."""
    package = import_path.partition(".")[0]
    if package in ("", "ase"):  # every job records ASE's, without this slow search
        return {}
    return {name: version(name) for name in _distributions().get(package, ())}
