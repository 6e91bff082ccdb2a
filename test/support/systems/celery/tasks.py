"""A Celery application with one task. Run by itself, it pushes the jobs that it reads from standard input."""

import json
import os
import sys
import time
from pathlib import Path

from celery import Celery

HERE = Path(__file__).parent
SETTINGS = json.loads((HERE / "settings.json").read_text())

app = Celery("tasks", broker=SETTINGS["url"])
app.conf.task_acks_late = SETTINGS["acksLate"]
app.conf.broker_transport_options = {"global_keyprefix": SETTINGS["prefix"]}


def note(event, job_id):
    line = json.dumps({"event": event, "id": job_id, "atMs": time.time() * 1000, "pid": os.getpid()})
    with open(HERE / "ledger.jsonl", "a") as ledger:
        ledger.write(line + "\n")


@app.task(name="work")
def work(job_id, seconds, _padding):
    note("start", job_id)
    time.sleep(seconds)
    note("end", job_id)


if __name__ == "__main__":
    jobs = json.load(sys.stdin)
    began = time.time()
    for job in jobs:
        time.sleep(max(0, began + job["atSeconds"] - time.time()))
        note("push", job["id"])
        work.apply_async(
            (job["id"], job["seconds"], "x" * job["bytes"]),
            queue=job["queue"],
            countdown=job["delaySeconds"] or None,
            priority=job.get("priority"),
        )
