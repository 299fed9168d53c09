"""Time each page and `query` with 10,000 rungs stored, against a target of one second.

    python benchmarks/dashboard_speed.py

The rungs are copies of a real one from `phosphorus-quick`, laid out as isotherms of 100 with a
jump in density: once as 100 campaigns, and once as a single one. Needs an idle machine.
"""

import copy
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from urllib.request import ProxyHandler, build_opener

import numpy as np

from aimd_flows.store.connection import connect
from aimd_flows.store.home import Home

HOME = Path(__file__).parents[1] / "runs" / "dashboard"
PROGRAM = [sys.executable, "-m", "aimd_flows", "--home", HOME]
ISOTHERMS, POINTS, REPEATS, TARGET_S = 100, 100, 5, 1.0


def fill(source, target, campaigns):
    """Gives the ids of the first campaign's rungs."""
    target.client.drop_database(target)
    campaign, model = source.campaigns.find_one(), source.rungs.find_one()
    rng, rungs = np.random.default_rng(0), []
    for order in range(ISOTHERMS * POINTS):
        isotherm, index = divmod(order, POINTS)
        name, ladder = f"copy-{isotherm % campaigns}", f"isotherm{isotherm}"
        point = {"temperature_K": 1500.0 + 10 * isotherm, "pressure_GPa": (index + 1) / 10}
        density = 1.2 + 0.1 * point["pressure_GPa"] + 0.4 * (index > 70 - isotherm / 2)
        rung = copy.deepcopy(model)
        key, parent = f"{ladder}_{index + 1}", f"{ladder}_{index}" if index else None
        rung |= {"_id": f"{name}/{key}", "campaign": name, "campaign_id": name, "order": order}
        rung["plan"] |= {"key": key, "parent": parent, "ladder": ladder, "index": index + 1}
        rung["plan"]["point"] |= point
        rung["summary"] |= {"production_ps": 4.0, "too_short": False, "warnings": []}
        rung["summary"]["averages"]["density"] |= {"mean": rng.normal(density, 0.01), "error": 0.01}
        rung["located_at"] |= {"pressure": point["pressure_GPa"], "density": density}
        rungs.append(rung)
    for index in source.rungs.index_information().values():
        target.rungs.create_index(index["key"])
    target.rungs.insert_many(rungs)
    names = [f"copy-{number}" for number in range(campaigns)]
    target.campaigns.insert_many([campaign | {"_id": name, "name": name} for name in names])
    shown = [rung["_id"] for rung in rungs[:12]]
    for kind in ("curves", "analyses"):
        curves = source[kind].find_one({"_id": model["_id"]})
        target[kind].insert_many([curves | {"_id": identifier} for identifier in shown])
    return shown


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def measure(uri, shown):
    """Each request's first time, while verdicts are being worked out, and its median after."""
    environment = os.environ | {"AIMD_FLOWS_MONGO_URI": uri}
    command = [*PROGRAM, "dashboard", "--port", "0"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        address = server.stdout.readline().strip()

        def page(route):
            return lambda: build_opener(ProxyHandler({})).open(address + route).read()

        def query(*words):
            command = [*PROGRAM, "query", *words]
            return lambda: subprocess.check_output(command, env=environment)

        pages = {
            "overview": page(""),
            "campaign": page("campaign/copy-0"),
            "rung": page(f"rung/{shown[0]}"),
            "compare, sorted": page("compare?sort=-density&page=50"),
            "compare, 12 overlaid": page(f"compare?rung={'&rung='.join(shown)}"),
        }
        queries = {
            "query, 1000 rows": query("--pressure", "2.1:3"),
            "query, all": query(),
            "query, all as JSON": query("--json"),
            "query, all as CSV": query("--csv"),
        }
        try:
            began = time.monotonic()
            first = {name: seconds(work) for name, work in pages.items()}
            while any(x["verdicts_note"] for x in json.loads(page("api/overview")())["campaigns"]):
                time.sleep(2)
            print(f"  all verdicts were there after {time.monotonic() - began:.0f} s")
            for name, work in (pages | queries).items():
                times = [seconds(work) for _ in range(REPEATS)]
                yield name, first.get(name, times[0]), median(times)
        finally:
            server.terminate()


def main():
    subprocess.run([*PROGRAM, "run", "phosphorus-quick"], check=True, capture_output=True)
    connection, slowest = connect(Home.locate(HOME)), 0.0
    for campaigns in (ISOTHERMS, 1):
        shown = fill(connection.database, connection.database.client["copies"], campaigns)
        print(f"{campaigns} campaign(s): seconds for the first answer, and the median of {REPEATS}")
        for name, *times in measure(f"{connection.uri}/copies", shown):
            slowest = max(slowest, *times)
            print(
                f"  {name:22}{times[0]:6.2f}{times[1]:6.2f}{'  MISSED' * (max(times) > TARGET_S)}"
            )
    return int(slowest > TARGET_S)


if __name__ == "__main__":
    sys.exit(main())
