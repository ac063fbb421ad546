"""A process that hosts a Dask cluster on loopback for as long as the study lives."""

import logging
import os
import sys
import tempfile

from calframe_executors._processes import take_pipes

_SETTINGS: dict[str, object] = {
    # The study itself submits a run again when its worker is lost.
    "distributed.scheduler.allowed-failures": 0,
    # Compiled code can keep a healthy worker silent for hours.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Simulators may start processes of their own.
    "distributed.worker.daemon": False,
    "distributed.worker.multiprocessing-method": "forkserver" if os.name == "posix" else "spawn",
}


def main() -> None:
    workers, scratch = int(sys.argv[1]), sys.argv[2]
    incoming, outgoing = take_pipes(scratch)
    tempfile.tempdir = scratch
    # The cluster is ended abruptly, and multiprocessing would complain as it tidies up.
    sys.warnoptions.append("ignore:resource_tracker")

    import multiprocessing

    import dask

    # Dask would replace the thread limits that this process was given with 1.
    limits = {name: value for name, value in os.environ.items() if name.endswith("_THREADS")}
    dask.config.set(_SETTINGS | {"temporary-directory": scratch})
    dask.config.set({"distributed.nanny.pre-spawn-environ": limits})

    from distributed import LocalCluster
    from distributed.utils import get_mp_context

    get_mp_context()  # sets its own list of preloads, on the first call only
    if os.name == "posix":
        multiprocessing.set_forkserver_preload(["distributed", "numpy", "calframe_simulators"])
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    outgoing.write(f"{cluster.scheduler_address}\n".encode())
    outgoing.flush()
    incoming.read()
    os._exit(0)
