"""Other processes for tests, forked from a server that has paid for the imports once."""

import multiprocessing
import os
import socket
import sys
import tempfile
from pathlib import Path

import torch

from .support import ROOT

if "forkserver" in multiprocessing.get_all_start_methods():
    _CONTEXT = multiprocessing.get_context("forkserver")
    _CONTEXT.set_forkserver_preload(["magmaclust_torch.model", "torch._dynamo", "sklearn.metrics"])
else:
    _CONTEXT = multiprocessing.get_context("spawn")


def _logged(log, function, *arguments):
    os.chdir(ROOT)
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    function(*arguments)


def run(*calls, statuses=(0,)):
    """Make each (function, *arguments) in a process of its own, and return what they print."""
    with tempfile.TemporaryDirectory() as folder:
        (log := Path(folder) / "log").touch()
        processes = [_CONTEXT.Process(target=_logged, args=(log, *call)) for call in calls]
        for process in processes:
            process.start()
        try:
            for process in processes:
                process.join(900)
            ends = tuple(process.exitcode for process in processes)
        finally:
            for process in processes:
                process.kill()
        assert ends == statuses, f"{ends}: {log.read_text()[-5000:]}"
        return log.read_text()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def two_ranks(main, folder, statuses=(0, 0)):
    """Call `main(rank, port, folder)` as two ranks on loopback, and return what each saved."""
    port = free_port()
    run(*((main, rank, port, folder) for rank in (0, 1)), statuses=statuses)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in (0, 1)]


def torchrun(*arguments):
    """Do what the command does, but fork its ranks."""
    from torch.distributed.run import main

    main(["--start-method=fork", "--run-path", *arguments])
