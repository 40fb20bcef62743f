"""The command line: each command parses its options, calls one workflow and prints."""

import gc


def main() -> None:
    """Run the command that the process was started with, and exit."""
    from gpuloc.cli.group import gpuloc

    try:
        gpuloc(prog_name="gpuloc")
    finally:
        gc.freeze()  # Spares the interpreter a last search of every library's objects.
