"""A script that renews a study's claims for as long as the study lives.

A process rather than a thread, because compiled code can hold the interpreter for hours.
"""

import os
import signal
import sqlite3
import sys
import threading
import time
from contextlib import closing, suppress


def main(store: str, owner: str, seconds: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    study = os.getppid()
    closed = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    closed.start()
    while True:
        closed.join(float(seconds))
        if not closed.is_alive() or os.getppid() != study or not os.path.exists(store):
            return
        with suppress(sqlite3.Error), closing(sqlite3.connect(store, timeout=0.5)) as sql, sql:
            sql.execute("UPDATE claims SET renewed = ? WHERE owner = ?", (time.time(), owner))


if __name__ == "__main__":
    main(*sys.argv[1:])
