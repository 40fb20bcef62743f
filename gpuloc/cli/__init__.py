"""The command line: each command parses its options, calls one workflow and prints."""

import gc
import os


def main() -> None:
    """Run the command that the process was started with, and exit."""
    # Idle BLAS threads would spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    gc.set_threshold(50_000)  # Imports make many objects, and no garbage.
    from gpuloc.cli.group import gpuloc

    try:
        gpuloc(prog_name="gpuloc")
    finally:
        gc.freeze()  # Spares the interpreter a last search of every library's objects.
