"""The two ways in which the program declines: bad input, and a run that failed."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the field and the fix."""


class RunError(RuntimeError):
    """A calculation started and could not be finished. The message says why."""


class Interrupted(Exception):
    """The work in hand was asked to stop, and can be resumed."""


class TransientError(RunError):
    """A failure whose cause lies outside the calculation, and may pass."""


Setback = TransientError  # its name in version 0.1.0


class DiskFull(TransientError):
    """The home folder's disk has no room, and so its database cannot run."""


class Superseded(Exception):
    """Another worker has taken over the job, so this one may write nothing more."""
