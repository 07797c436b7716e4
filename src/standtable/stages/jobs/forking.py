"""Starting local jobs from a process that has their libraries loaded.

Most jobs of a small study take less time than their imports. So a run keeps a launcher,
and a job's command hands it the arguments, folder, environment and output streams. Whatever cannot
reach a launcher, such as a job on a cluster, runs by itself, with the same result.
"""

import json
import os
import signal
import socket
import sys

LAUNCHER = "STANDTABLE_LAUNCHER"


def run_forked(arguments: list[str]) -> int | None:
    """The job's status, or None if no launcher took it."""
    request = {"arguments": arguments, "folder": os.getcwd(), "environment": dict(os.environ)}  # noqa: PTH109
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(os.environ[LAUNCHER])
            socket.send_fds(connection, [b"?"], [1, 2])
            connection.sendall(json.dumps(request).encode() + b"\n")
            if not connection.recv(1):
                return None
        except (KeyError, OSError):
            return None
        except KeyboardInterrupt:
            return 130
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the job itself.
        if status := connection.recv(1):
            return status[0]
    print(f"{arguments[0]} was killed, perhaps for want of memory.", file=sys.stderr)
    return 1
