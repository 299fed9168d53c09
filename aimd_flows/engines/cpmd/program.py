"""Running the CPMD program, and saying why it stopped if it did."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from aimd_flows.engines.cpmd.outputs import read_output
from aimd_flows.errors import InputError, RunError, TransientError

COMMAND_VARIABLE = "AIMD_FLOWS_CPMD"
_POLL_SECONDS = 0.25
_OUTSIDE_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, signal.SIGXFSZ)
_FULL_DISK = "No space left|quota exceeded|File too large"
# The pipe on standard input closes when this process dies, even by SIGKILL. CPMD then goes too.
_GUARD = """exec 3<&0
"$@" </dev/null &
program=$!
(read -r _ <&3; kill "$program") &
guard=$!
wait "$program"
status=$?
kill "$guard"
exit "$status"
"""


def command() -> list[str]:
    """The words of the command, with programs made absolute: it runs in other folders."""
    setting = os.environ.get(COMMAND_VARIABLE, "").strip() or "cpmd.x"
    try:
        words = [setting] if os.path.isfile(setting) else shlex.split(setting)
    except ValueError as error:
        raise InputError(f"{COMMAND_VARIABLE}: {error}. Quote it as a shell would.") from None
    # After a launcher such as mpirun, CPMD itself is the last word.
    for index in [0] if words[-1].startswith("-") else sorted({0, len(words) - 1}):
        found = shutil.which(os.path.expanduser(words[index]))
        if found is None:
            raise InputError(
                f"CPMD cannot be run: {words[index]!r} is not an executable file or on PATH. Set "
                f"{COMMAND_VARIABLE} to its command, such as 'mpirun -np 4 /path/to/cpmd.x', or "
                "write inputs for another machine with `aimd-flows cpmd-inputs`."
            )
        words[index] = os.path.abspath(found)
    return words


def run(folder: Path, name: str, text: str, watch: Callable[[], None] | None = None) -> str:
    """Run `text` as `name`.inp, calling `watch` now and then, and give the output.

    CPMD reads RESTART and writes RESTART.1, which takes its place once the run has ended well.
    """
    (folder / f"{name}.inp").write_text(text)
    output = folder / f"{name}.out"
    with output.open("wb") as log:
        # The last argument is the folder of the pseudopotentials.
        arguments = ["sh", "-c", _GUARD, "cpmd", *command(), f"{name}.inp", "."]
        with subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,
        ) as process:
            while process.poll() is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
                if watch:
                    watch()
    printed = read_output(output)
    if process.returncode or "PROGRAM CPMD ENDED" not in printed:
        outside = process.returncode < 0 or process.returncode - 128 in _OUTSIDE_SIGNALS
        failure = TransientError if outside or re.search(_FULL_DISK, printed[-4000:]) else RunError
        raise failure(f"CPMD {_cause(folder, printed, process.returncode)} See {output}.")
    if unknown := re.search(r"UNKNOWN KEYWORDS? IN SECTION (\S+).*\n\s*=?\s*(.*?)\s*=?\n", printed):
        raise RunError(f"CPMD does not know {unknown[2]!r} in {unknown[1]}. See {output}.")
    with suppress(FileNotFoundError):
        (folder / "RESTART.1").replace(folder / "RESTART")
    return printed


def logged_stop(folder: Path, printed: str = "") -> str | None:
    """What CPMD's error log says, if it has left one."""
    for log in sorted(folder.glob("LocalError-*.log")):
        text = log.read_text(errors="replace")
        routine, message = (
            found[1].strip() if (found := re.search(f"{label}:(.*)", text)) else ""
            for label in ("in procedure", "error message")
        )
        if printed and (not message or "output" in message):  # as in "cf. output file"
            message = f"{message} ({_last_lines(printed)})".strip()
        if routine:
            return f"stopped in {routine}: {message}"
    return None


def _cause(folder: Path, printed: str, status: int) -> str:
    if stop := logged_stop(folder, printed):
        return f"{stop}."
    if status - 128 in list(signal.Signals):
        return f"was ended by {signal.Signals(status - 128).name}, after: {_last_lines(printed)}."
    return f"ended early with status {status}, after: {_last_lines(printed)}."


def _last_lines(printed: str) -> str:
    lines = [" ".join(line.split()) for line in printed.split("Backtrace")[0].splitlines()]
    return " | ".join([line for line in lines if re.search(r"\w", line)][-3:]) or "no output"
