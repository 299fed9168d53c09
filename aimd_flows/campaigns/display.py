"""How a campaign tells what it is doing. The command line draws more than this does."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from aimd_flows.text_files import Say

if TYPE_CHECKING:
    from aimd_flows.store.documents import Document, Store

_LOG_SECONDS = 30.0


class Display:
    """Hands each message to `say`, or else prints it to standard error."""

    def __init__(self, say: Say | None = None) -> None:
        self._say = say

    def __call__(self, message: str) -> None:
        if self._say is None:
            print(message, file=sys.stderr, flush=True)
        else:
            self._say(message)

    @contextmanager
    def progress(self) -> Iterator[Callable[[list[Document]], None]]:
        """Gives a function of the jobs, which speaks when one changes state, and now and then."""
        from aimd_flows.views.terminal import progress_lines

        last_states: list[str] = []
        next_line = 0.0

        def log(jobs: list[Document]) -> None:
            nonlocal last_states, next_line
            states = [job["state"] for job in jobs]
            if states != last_states or time.monotonic() > next_line:
                with suppress(OSError):  # a log on a full disk
                    self("\n".join(progress_lines(jobs)))
                last_states, next_line = states, time.monotonic() + _LOG_SECONDS

        yield log

    def results(self, store: Store, campaign_ids: list[str], to_the_end: bool) -> None:
        """Work on these campaigns has ended. Python's caller reads the results itself."""
