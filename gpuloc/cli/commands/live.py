"""gpuloc live"""

import json
import sys
from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@options.out
@click.option("--seedlink", metavar="HOST:PORT", help="Read a SeedLink 3 or 4 server.")
@click.option("--replay", is_flag=True, help="Read the configured waveforms as if they were live.")
@click.option(
    "--speed",
    type=click.FloatRange(min=0, max=1e6),
    default=1.0,
    metavar="X",
    help="Replay at this multiple of real time; 0 is unpaced.  [default: 1]",
)
@options.exhaustive
@click.option("--overwrite", is_flag=True, help="Start afresh, and delete earlier results.")
@options.backend
@options.threads
def command(**arguments: Any) -> None:
    """Locate events as their records arrive.

    Each alert, update, final solution and retraction is a line of JSON on standard output.
    Ctrl-C stops cleanly, and the same command goes on from there.
    """
    from contextlib import redirect_stdout

    from gpuloc.cli.status import status_view
    from gpuloc.jobs.live import live

    with status_view() as view:

        def tell(message: dict[str, Any]) -> None:
            view.note(message)
            print(json.dumps(message), file=sys.stdout, flush=True)

        result = live(on_message=tell, on_status=view.show, **arguments)
    with redirect_stdout(sys.stderr):
        summarise(result)
