"""Whether the steps in a folder can be trusted, by what CPMD's outputs say of them."""

import re
from dataclasses import dataclass
from math import isclose

import numpy as np

from aimd_flows.engines.cpmd import outputs, physics, program
from aimd_flows.engines.cpmd.input_reader import BERENDSEN, RESCALING, MDInput, not_canonical
from aimd_flows.engines.cpmd.md_files import MDFiles
from aimd_flows.engines.cpmd.run_log import RunLog, logs_in

_TARGET_TEMPERATURE = r"ION DYNAMICS.*\n(?:.*\n){0,2}? +(?:TARGET )?TEMP.*: +(\S+)"
_THERMOSTATS = {
    "ION DYNAMICS WITH BERENDSEN": BERENDSEN,
    "ION DYNAMICS WITH RESCALING": RESCALING,
}


@dataclass(frozen=True)
class _LoggedRun:
    log: RunLog
    rows: np.ndarray  # of each of its steps in ENERGIES, or -1

    @property
    def last_row(self) -> int:
        return int(self.rows.max(initial=-1))

    @property
    def unconverged_rows(self) -> np.ndarray:
        """A complaint after the last step counts against that step."""
        places = [min(place, len(self.rows) - 1) for place in self.log.unconverged]
        rows = self.rows[places] if len(self.rows) else self.rows
        return rows[rows >= 0]


class Soundness:
    """Steps are CPMD's, plus `first_step`. `pattern` says which files may be outputs."""

    def __init__(self, files: MDFiles, first_step: int, pattern: str = "*") -> None:
        self._folder, self._steps = files.folder, first_step + files.steps
        self._own = files.steps
        logs = logs_in(files.folder, pattern)
        self._all = [_LoggedRun(log, log.rows_in(files.energies)) for log in logs]
        self._stored = [run for run in self._all if run.last_row >= 0]
        dynamics = [x for x in self._all if x.log.printed("(MOLECULAR DYNAMICS)")]
        # Of two that reach the same step, one may be a first try that was killed.
        latest = max(dynamics, key=lambda x: (x.last_row, x.log.ended), default=None)
        self._latest = latest.log if latest else None

    def printed(self, pattern: str) -> str | None:
        """By the run that made the last steps."""
        return self._latest.printed(pattern) if self._latest else None

    @property
    def version(self) -> str:
        return outputs.version("".join(self._latest.head) if self._latest else "")

    @property
    def cut_short(self) -> bool:
        """It was killed, or is still running."""
        return self._latest is not None and not self._latest.ended

    @property
    def unconverged_steps(self) -> set[int]:
        """In CPMD's own numbering."""
        return {step for x in self._stored for step in self._own[x.unconverged_rows].tolist()}

    def failure(self, discarded_steps: int) -> str | None:
        """Why the production cannot be used."""
        for run in self._stored:
            steps = self._steps[run.unconverged_rows]
            if (steps := steps[steps > discarded_steps]).size:
                return (
                    f"{run.log.path.name} says {run.log.complaint!r} of {steps.size} "
                    f"step(s) of the production, from {steps.min()} to {steps.max()}. Run them "
                    "again with a larger MAXITER or with smearing, or leave them out with "
                    "--equilibration."
                )
        if self._latest and self._latest.ended:
            return None
        if stop := (self._latest and self._latest.stop) or program.logged_stop(self._folder):
            return (
                f"CPMD {stop}. Its last steps may be unsound. Carry the run on, and import again."
            )
        return None

    def inexact(self, discarded_steps: int) -> str | None:
        """The input may have been edited since some of the production was run."""
        for run in self._stored:
            reason = not_canonical(_rescaling_thermostat(run.log))
            if reason and self._steps[run.last_row] > discarded_steps:
                return reason
        return None

    def notes(self, method: str) -> list[str]:
        notes = []
        for run in self._all:
            name, complaint = run.log.path.name, run.log.complaint
            if (steps := self._steps[run.unconverged_rows]).size:
                notes.append(
                    f"{name} says {complaint!r} of {steps.size} step(s) up to {steps.max()}"
                )
            elif complaint:
                notes.append(f"{name} says {complaint!r}, though not of a step that is stored")
            if method != "cp" and run.log.stopped_early and (run.rows[-1:] >= 0).any():
                notes.append(
                    f"EXIT or the time limit may have cut short the SCF of step "
                    f"{self._steps[run.last_row]}"
                )
        if self._latest and self.cut_short:
            notes.append(f"{self._latest.path.name} breaks off: CPMD was stopped, or still runs")
        seen = {row for run in self._stored for row in run.rows.tolist()} - {-1}
        if method != "cp" and (unseen := len(self._steps) - len(seen)):
            notes.append(f"{unseen} step(s) are in no output, so their SCF may not have converged")
        return notes

    def contradictions(self, md: MDInput) -> list[str]:
        """Notes on outputs whose settings are not the input's."""
        timing = {r"TIME STEP FOR IONS: +(\S+)": md.timestep_fs / physics.FS_PER_AU}
        if md.thermostat or md.pressure_GPa is None:  # else one may be printed, and yet not act
            timing[_TARGET_TEMPERATURE] = md.temperature_K or 0.0
        asked: dict[str, dict[str, float]] = {
            "timestep or target temperature": timing,
            "target pressure": {
                r"REFERENCE PRESSURE\(KBAR\): *(\S+)": 10 * (md.pressure_GPa or 0.0),
            },
            "cutoff": {r"WAVEFUNCTION CUTOFF\(RYDBERG\): +(\S+)": md.cutoff_Ry or 0.0},
            "charge": {r"\n CHARGE: +(\S+)": md.model.get("charge", 0.0)},
        }
        logs = [run.log for run in self._stored]
        other = [
            what
            for what, values in asked.items()
            if any(_differs(log.printed(x), value) for log in logs for x, value in values.items())
        ]
        if any(_rescaling_thermostat(log) not in (None, md.thermostat) for log in logs):
            other.append("thermostat")
        return [
            f"An output in the folder has another {what} than the input, whose settings therefore "
            "hold for only part of the run"
            for what in other
        ]


def _rescaling_thermostat(log: RunLog) -> str | None:
    return next((name for mark, name in _THERMOSTATS.items() if log.printed(f"({mark})")), None)


def _differs(printed: str | None, value: float) -> bool:
    if printed is None:
        return False
    if not re.fullmatch(r"-?\d*\.\d+(E[-+]\d+)?", printed):
        return True  # stars, or a damaged line
    return not isclose(float(printed), value, rel_tol=1e-3, abs_tol=1e-3)
