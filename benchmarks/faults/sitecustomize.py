"""Has each worker tell of every step that it computes, whether or not that is ever saved."""

import os
import sys
import time

if "aimd_flows.execution.worker" in sys.orig_argv:
    from aimd_flows.studies.ladder.runs.runner import _Runner

    pipe, report = os.open(os.environ["STEPS_PIPE"], os.O_WRONLY), _Runner._report_step

    def telling(runner, row):
        launch = f"{runner.id} {runner.lease.path.name}"
        os.write(pipe, f"{launch} {int(row['step'])} {time.time()}\n".encode())
        report(runner, row)
        time.sleep(float(os.environ["STEP_PAUSE_S"]))

    _Runner._report_step = telling
