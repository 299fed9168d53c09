"""A writer that was given up for dead, and comes back."""

import os
import subprocess
import sys

import pytest

from aimd_flows.errors import InputError, Superseded
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.store.connection import open_store
from aimd_flows.store.fencing import FencedStore
from aimd_flows.store.home import SERIES, write_json
from aimd_flows.store.leases import Lease, is_leased, lease_if_free, leasing
from aimd_flows.studies.ladder.results.documents import add_rungs


def silent_lease(folder):
    """That of a living process, whose heartbeat has not been felt for an hour."""
    lease = Lease(folder)
    assert lease._take()
    with lease_if_free(folder) as other:
        assert other is None
    then = lease.path.lstat().st_mtime - 3600
    os.utime(lease.path, (then, then), follow_symlinks=False)
    return lease


def test_it_can_reach_no_file_even_one_that_it_has_open(tmp_path):
    folder = tmp_path / "rung"
    old = silent_lease(folder)
    with (old.path / SERIES).open("ab", buffering=0) as still_open:
        still_open.write(b"1\n")
        with leasing(folder) as new:
            still_open.write(b"stale\n")
            with (new.path / SERIES).open("ab") as file:
                file.write(b"2\n")
            with pytest.raises(FileNotFoundError):
                write_json(old.path / "rung.json", {})
            (old.path / "cpmd").mkdir(parents=True)
            with pytest.raises(Superseded):
                old.require()
            assert is_leased(folder)
    assert [path.name for path in folder.iterdir()] == [SERIES]
    assert (folder / SERIES).read_text() == "1\n2\n"
    with leasing(folder) as next_one:
        assert list(next_one.path.parent.iterdir()) == [next_one.path]


def test_a_process_that_died_here_frees_its_rung_at_once(tmp_path):
    code = (
        "import sys, pathlib; from aimd_flows.store.leases import leasing\n"
        "with leasing(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "rung"], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="is running"), leasing(tmp_path / "rung", 0):
            pass
        holder.kill()
    with leasing(tmp_path / "rung", 0) as lease:
        assert lease.took_over


def test_the_database_refuses_a_write_that_was_already_on_its_way(program, load):
    store, spec = open_store(program.home), load()
    add_rungs(store, spec, [rung := plan_rungs(spec)[0]], {})
    identifier = f"tiny/{rung.key}"
    with leasing(program.folder / "rung") as lease:  # so that only the tokens tell them apart
        old, new = (FencedStore(store, identifier, lease, state="running") for _ in range(2))
        new.save_analysis(identifier, {"by": "new"}, {"by": "new"})
        with pytest.raises(Superseded):
            old.update_job(identifier, state="failed")
        with pytest.raises(Superseded):
            old.save_analysis(identifier, {"by": "old"}, {"by": "old"})
    assert store.rung(identifier)["state"] == "running"
    assert store.rung(identifier)["analysis"] == store.analysed_curves(identifier) == {"by": "new"}
