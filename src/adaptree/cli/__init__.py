"""The `adaptree` command.

Each command imports what it needs when it is called, so that `--help` loads no numerical library.
"""

import gc
import os
import sys

# Numba's import makes so many lasting objects that collecting at the usual rate slows the start.
GC_THRESHOLD = 200_000


def main() -> None:
    gc.set_threshold(GC_THRESHOLD)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would spin on our cores.
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")

    from adaptree.cli.app import execute

    status = execute(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # Spares the exit a last walk over all of those objects.
    sys.exit(status)
