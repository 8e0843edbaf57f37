"""Child processes that do not each pay seconds to import torch.

They are forked from a server that has imported the package and run nothing. So, as in a new
interpreter, they share no state with the test, and what they are given is pickled.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["dgff_torch.jobs.cli", "dgff_torch.jobs.run", "torch._dynamo", "pytest", "hypothesis", "cvxpy"]
)
TIMEOUT = 120


class Ended(NamedTuple):
    """The exit status of each process, and what they all printed."""

    statuses: list[int]
    stdout: str
    stderr: str


def run(function, *arguments, environments=({},)):
    """Call a function in one process per environment, all at once, and wait for them."""
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, name) for name in ("stdout", "stderr")]
        children = [
            CONTEXT.Process(target=_child, args=(function, arguments, os.environ | extra, logs))
            for extra in environments
        ]
        for child in children:
            child.start()
        try:
            for child in children:
                child.join(TIMEOUT)
            statuses = [child.exitcode for child in children]
        finally:
            for child in children:
                child.kill()
        ended = Ended(statuses, *(log.read_text("utf-8") for log in logs))
    assert None not in statuses, f"a process hangs: {ended}"
    return ended


def _child(function, arguments, environment, logs):
    os.environ.update(environment)
    for stream, log in zip((sys.stdout, sys.stderr), logs, strict=True):
        with log.open("ab") as file:
            os.dup2(file.fileno(), stream.fileno())
    function(*arguments)
