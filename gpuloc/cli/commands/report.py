"""gpuloc report"""

from pathlib import Path

import click


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
def command(folder: Path) -> None:
    """Write DIR/report.html, a page that shows a run."""
    from gpuloc.workflows.report import report

    click.echo(f"Open {report(folder)} in a browser.")
