"""The versions of the software that a result came from."""

import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

from aimd_flows import __version__


@cache
def software_versions(packages: tuple[str, ...]) -> dict[str, str]:
    """`packages` are an engine's own."""
    versions = {"aimd-flows": __version__, "python": platform.python_version()}
    for package in ("ase", "numpy", "scipy", "fireworks", *packages):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
