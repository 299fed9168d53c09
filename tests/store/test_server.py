import os
import shlex
import shutil
import stat
import subprocess
import sys
import time
from pathlib import Path
from threading import Thread

import psutil
import pytest

from aimd_flows.errors import InputError, RunError
from aimd_flows.store.connection import connect
from aimd_flows.store.daemon import serve
from aimd_flows.store.embedded import EmbeddedServer
from aimd_flows.store.home import Home, read_json, write_json
from aimd_flows.store.mongod import find_mongod, mongods_for, packaged_mongod, version_of


def test_commands_share_one_private_server_that_keeps_its_data(program):
    together = [program.start("status") for _ in range(3)]
    assert [process.wait(timeout=120) for process in together] == [0, 0, 0]
    server = EmbeddedServer(Home(program.home))
    assert server.log_file.read_text().count("MongoDB starting") == 1
    assert stat.S_IMODE(server.socket_path().parent.stat().st_mode) == 0o700

    database = connect(server.home).database
    database.notes.insert_one({"_id": "kept"})
    mongod = psutil.Process(database.command("serverStatus")["pid"])
    assert mongod.net_connections("inet") == []
    database.client.close()
    assert "Stopped" in program("database", "stop").stdout
    assert not mongod.is_running()
    database = connect(server.home).database
    assert database.notes.find_one() == {"_id": "kept"}
    database.client.close()


def test_the_server_stops_when_idle_and_only_then(program, wait_until):
    server = EmbeddedServer(Home(program.home))
    connect(server.home).database.client.close()  # writes the configuration
    server.stop()
    server.socket_path().parent.mkdir(0o700, exist_ok=True)
    daemon = Thread(target=serve, args=(server, str(find_mongod()), 0.5), daemon=True)
    with server.change_lock():
        daemon.start()
        wait_until(server.is_running)
        client = connect(server.home, server.uri()).database.client
    time.sleep(2.5)
    assert server.is_running()
    client.close()
    daemon.join(timeout=60)
    assert not (daemon.is_alive() or server.is_running())


def served(home):
    """The program that serves it, and how often it has been opened."""
    database = connect(home).database
    database.notes.insert_one({})
    found = psutil.Process(database.command("serverStatus")["pid"]).cmdline()[0]
    notes = database.notes.count_documents({})
    database.client.close()
    EmbeddedServer(home).stop()
    return Path(found), notes


@pytest.fixture
def two_servers():
    packaged, on_path = packaged_mongod(), find_mongod()
    if not packaged or float(version_of(on_path)) < float(version_of(packaged)) + 2:
        pytest.skip("needs the packaged server, and one on PATH that cannot open its files")
    return packaged, on_path


def test_a_home_keeps_the_packaged_server_when_another_comes_onto_the_path(
    tmp_path, monkeypatch, two_servers
):
    (packaged, on_path), home = two_servers, Home(tmp_path / "old home")
    folder = EmbeddedServer(home).folder
    with monkeypatch.context() as before:
        before.setenv("PATH", str(tmp_path))
        assert served(home) == (packaged, 1)
    assert next(mongods_for(folder)) == packaged
    (folder / "program.json").unlink()
    assert served(home) == (packaged, 2)

    # The package is removed, and its path now holds another version.
    monkeypatch.setattr("aimd_flows.store.mongod.packaged_mongod", lambda: None)
    write_json(folder / "program.json", read_json(folder / "program.json") | {"path": str(on_path)})
    before = (folder / "data" / "WiredTiger.turtle").read_bytes()
    with pytest.raises(InputError, match=f"for MongoDB {version_of(packaged)}") as caught:
        connect(home)
    move, rebuild = str(caught.value).splitlines()[-1].split(" && ")
    assert shlex.split(rebuild) == ["aimd-flows", "database", "rebuild", "--home", str(home.path)]
    subprocess.run(move, shell=True, check=True)
    assert (home.path / "database-old-1" / "data" / "WiredTiger.turtle").read_bytes() == before
    assert list(mongods_for(folder)) == [on_path]


def test_a_moved_home_finds_the_server_that_can_open_its_files(tmp_path, monkeypatch, two_servers):
    on_path, home = two_servers[1], Home(tmp_path / "moved")
    assert served(Home(tmp_path / "new")) == (on_path, 1)
    (tmp_path / "new").rename(home.path)
    record = EmbeddedServer(home).folder / "program.json"
    with monkeypatch.context() as without:
        without.setenv("PATH", str(tmp_path))
        assert next(mongods_for(record.parent)) == on_path
        write_json(record, {"path": "/gone/mongod", "packaged": False})  # it had no version once
        # The older server names the files' version only if it can read that much of them.
        wanted = f"(MongoDB {version_of(on_path)}|another version of MongoDB.*/gone/mongod)"
        with pytest.raises(InputError, match=f"(?s)are for {wanted}.*database rebuild"):
            connect(home)
    assert list(mongods_for(record.parent))[:2] == list(two_servers)
    write_json(record, {"version": version_of(two_servers[0])})
    assert served(home) == (on_path, 2)  # after the packaged one has refused
    assert read_json(record)["version"] == version_of(on_path)


def test_a_server_that_cannot_run_says_how_to_get_one(tmp_path, monkeypatch):
    (tmp_path / "mongod").write_text("#!/bin/sh\necho 'libssl.so.3: not found'\nexit 127\n")
    (tmp_path / "mongod").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    with pytest.raises(RunError, match="(?s)libssl.so.3: not found.*AIMD_FLOWS_MONGO_URI"):
        connect(Home(tmp_path / "home"))


def test_a_limit_on_file_size_is_named(tmp_path):
    command = [sys.executable, "-m", "aimd_flows", "status", "--home", tmp_path]
    limited = ["bash", "-c", 'ulimit -f 2048; exec "$@"', "-", *command]
    ended = subprocess.run(limited, capture_output=True, text=True)
    assert ended.returncode == 1
    assert "limited to 2 MB" in ended.stderr and "ulimit -f" in ended.stderr
    assert "Put a mongod on PATH" not in ended.stderr


@pytest.mark.parametrize(
    ("uri", "complaint"),
    [
        ("mongodb://me:hunter2@{address}/db?serverSelectionTimeoutMS=100", "cannot be reached"),
        ("mongodb://me:hunter2@x@{address}/db", "not a usable MongoDB URI"),
        ("mongodb://me:hunter2@{address}/db?hunter2=1", "not a usable MongoDB URI"),
        ("me:hunter2@{address}", "not a usable MongoDB URI"),
    ],
)
def test_errors_never_show_a_password(tmp_path, closed_port, uri, complaint):
    with pytest.raises(InputError, match=complaint) as caught:
        connect(Home(tmp_path), uri.format(address=f"127.0.0.1:{closed_port}"))
    assert "hunter2" not in str(caught.value)


def test_files_that_another_host_has_open_are_refused_until_it_falls_silent(program):
    server = EmbeddedServer(Home(program.home))
    server.folder.mkdir(parents=True)
    write_json(server.owner_file, {"host": "another-node", "home": str(program.home)})
    assert "another-node has" in program("status", status=2).stderr
    assert not (server.folder / "data").exists()
    os.utime(server.owner_file, (time.time() - 100,) * 2)
    program("status")

    copy = EmbeddedServer(Home(program.folder / "copy"))
    shutil.copytree(server.folder, copy.folder, ignore=shutil.ignore_patterns("data", "*.sock"))
    assert server.is_running() and not copy.is_running()
