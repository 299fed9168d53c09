"""What becomes of a job when work on it ends early: handed back, put off, or failed."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from aimd_flows.errors import InputError, Interrupted, RunError, Superseded, TransientError
from aimd_flows.execution.drivers import driver_of
from aimd_flows.store.connection import DatabaseError, is_outage, lacks_room
from aimd_flows.store.documents import Store
from aimd_flows.store.home import full_disk_advice
from aimd_flows.store.leases import Lease


@contextmanager
def recording_the_outcome(
    store: Store, identifier: str, lease: Lease, should_stop: Callable[[], bool]
) -> Iterator[None]:
    """If the database cannot be told, `recovery` finds the job abandoned, and requeues it."""
    try:
        yield
    except BaseException as error:
        expected = isinstance(error, InputError | RunError)
        reason = str(error) if expected else f"{type(error).__name__}: {error}"
        reason = reason.replace(str(lease.path), str(lease.folder))[:2000]
        with suppress(DatabaseError, Superseded):
            lease.require()
            # A queue's SIGTERM reaches an engine's own program too, which then seems to fail.
            if isinstance(error, Interrupted | KeyboardInterrupt | SystemExit) or should_stop():
                store.update_job(identifier, state="interrupted", live=None)
            elif lacks_room(error, lease.folder):
                reason = f"{full_disk_advice(lease.folder)} ({reason})"
                store.update_job(identifier, state="interrupted", live=None, error=reason)
            elif isinstance(error, TransientError | OSError | DatabaseError):
                store.update_job(identifier, state="interrupted", live=None, error=reason)
            else:
                fail(store, identifier, lease, reason)
        raise


def fail(store: Store, identifier: str, lease: Lease, reason: str) -> None:
    with suppress(OSError, RunError, InputError):
        driver_of(identifier).note_failure(lease.path, reason)
    store.update_job(identifier, state="failed", live=None, error=reason)


def retry_through_outages[T](request: Callable[[], T], should_stop: Callable[[], bool]) -> T:
    """Wait out an outage of the database. The request must be safe to repeat."""
    while True:
        try:
            return request()
        except DatabaseError as error:
            if not is_outage(error):
                raise
            if should_stop():
                raise Interrupted("Stopped while waiting for the database.") from None
            time.sleep(1.0)
