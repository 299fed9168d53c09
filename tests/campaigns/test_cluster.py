"""Job scripts, and a shared server with a password and TLS."""

import secrets
import shutil
import socket
import subprocess
from contextlib import suppress

import pytest
from pymongo import MongoClient

from aimd_flows.errors import InputError
from aimd_flows.execution.scheduler import Job, Queue
from aimd_flows.store.connection import connect
from aimd_flows.store.home import Home
from aimd_flows.store.mongod import find_mongod


@pytest.fixture
def secured(tmp_path, wait_until):
    """The URI of a server of our own on loopback, and the password in it."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder, password = tmp_path / "server", f"pw{secrets.token_hex(8)}"
    (folder / "data").mkdir(parents=True)
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key -out ca -subj /CN=localhost"
    words = ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    (folder / "pem").write_text((folder / "key").read_text() + (folder / "ca").read_text())
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    options = (
        f"--dbpath data --bind_ip 127.0.0.1 --port {port} --nounixsocket --auth"
        " --tlsMode requireTLS"
        " --tlsCertificateKeyFile pem --tlsCAFile ca --tlsAllowConnectionsWithoutCertificates"
    )
    server = subprocess.Popen(
        [find_mongod(), *options.split()], cwd=folder, stdout=subprocess.DEVNULL
    )
    try:
        address = f"127.0.0.1:{port}/runs?tls=true&tlsCAFile={folder / 'ca'}"
        with MongoClient(f"mongodb://{address}") as client:
            client.admin.command("createUser", "me", pwd=password, roles=["readWriteAnyDatabase"])
        yield f"mongodb://me:{password}@{address}&authSource=admin", password
    finally:
        server.kill()
        server.wait()


def test_a_job_script_works_on_a_secured_server_and_no_password_shows(program, secured, cheap):
    uri, password = secured
    program.home = program.folder / "it's my home"
    program.environment |= {"AIMD_FLOWS_HOME": str(program.home), "AIMD_FLOWS_MONGO_URI": uri}
    said = [program("submit", program.write(cheap), "--set", "name=$(touch oops); x")]
    said.append(program("queue", "$(touch oops); x", "--wall-time", "5min", "--dry-run"))
    (campaign_id,) = Home(program.home).campaign_ids()
    queue = Queue(Job("slurm", 300), Home(program.home), campaign_id)
    queue.folder.mkdir()
    queue.uri_file.write_text(uri)
    environment = {k: v for k, v in program.environment.items() if not k.startswith("AIMD")}
    job = ["bash", program.write(said[-1].stdout, "job.sh")]
    said.append(
        subprocess.run(job, env=environment, cwd=program.folder, capture_output=True, text=True)
    )
    assert said[-1].returncode == 0, said[-1].stderr
    assert [row["state"] for row in program.json("query")] == ["completed"] * 2
    assert not (program.folder / "oops").exists()

    queue.uri_file.unlink()
    said.append(program("doctor", status=1, AIMD_FLOWS_MONGO_URI=uri.replace("me:", "you:")))
    assert "refused access" in said[-1].stdout
    database = connect(Home(program.home), uri).database
    texts = [result.stdout + result.stderr for result in said]
    texts += [str(list(database[name].find())) for name in database.list_collection_names()]
    for path in program.home.rglob("*"):
        with suppress(IsADirectoryError):
            texts.append(path.read_text(errors="replace"))
    assert [text for text in texts if password in text] == []


@pytest.mark.parametrize(
    ("scheduler", "lines"),
    [
        ("slurm", ["#SBATCH --time=36:00:00", "#SBATCH --cpus-per-task=4", "#SBATCH --mem=7630M"]),
        ("pbs", ["#PBS -l walltime=36:00:00", "#PBS -l nodes=1:ppn=8", "#PBS -A physics"]),
    ],
)
def test_a_script_asks_for_what_was_given_and_for_nothing_else(tmp_path, scheduler, lines):
    job = Job(scheduler, 36 * 3600, 8, 2, memory_GB=8, account="physics", setup=["module load x"])
    script = Queue(job, Home(tmp_path), "name").script().splitlines()
    assert set(lines) <= set(script) and script[-2] == "module load x"
    assert not [line for line in script if "$$" in line or "partition" in line or " -q " in line]


@pytest.mark.parametrize(
    "changes",
    [{"scheduler": "lsf"}, {"wall_seconds": 5}, {"workers": 2}, {"partition": "a\nrm x"}],
)
def test_a_bad_job_is_refused(changes):
    with pytest.raises(InputError, match="^--"):
        Job(**{"scheduler": "slurm", "wall_seconds": 600} | changes)
