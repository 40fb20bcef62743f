"""gpuloc calibrate"""

from typing import Any

import click

from gpuloc.cli import options
from gpuloc.cli.terminal import summarise


@click.command()
@options.config
@click.option(
    "--picks",
    required=True,
    type=options.FILE,
    help="The folder of a run, or a file of picks in any format that invert reads.",
)
@click.option(
    "--shots",
    type=options.FILE,
    help="A catalogue of picked events whose positions are known. They also orient the sensors.",
)
@click.option("--anisotropy", is_flag=True, help="Fit Thomsen's epsilon, delta and gamma too.")
@options.out
@options.overwrite
@options.backend
@options.threads
@options.scheduler
def command(**arguments: Any) -> None:
    """Fit a 1-D velocity model and station terms to picks."""
    from gpuloc.jobs.calibrate import calibrate

    result = calibrate(**arguments)
    choices = result.choices
    click.echo("Depth (km)       Vp (km/s)       Vs (km/s)  Resolved")
    for row in zip(*choices["model"].values(), strict=True):
        click.echo("{0:10.5g}  {1:6.3f} ±{3:5.1f}%  {2:6.3f} ±{4:5.1f}%  {5}".format(*row))
    for phase, depths in choices["unresolved"].items():
        click.echo(f"V{phase.lower()} is not resolved {depths}.")
    for name, fitted in choices.get("anisotropy", {}).items():
        verdict = "resolved" if fitted["resolved"] else "not resolved"
        click.echo(f"{name:>7} = {fitted['value']:6.3f} ± {fitted['error']:.3f}, {verdict}")
    click.echo(f"{choices['held_out']['summary']}.")
    if "orientations" in choices:
        _show_orientations(choices["orientations"])
    if "shots" in choices:
        _show_shots(choices["shots"])
    summarise(result)
    click.echo(f"To use the model, give any command {arguments['out'] / 'gpuloc.toml'}")


def _show_orientations(channels: list[dict[str, Any]]) -> None:
    errors_deg = {channel["station"]: channel["error_deg"] for channel in channels}.values()
    click.echo(
        f"Oriented {len(errors_deg)} sensors, with errors of {min(errors_deg):.1f}° to "
        f"{max(errors_deg):.1f}°: see orientations.csv."
    )


def _show_shots(shots: list[dict[str, Any]]) -> None:
    width = max(len("Shot, left out"), *(len(shot["shot"]) for shot in shots))
    click.echo(f"{'Shot, left out':{width}}  Error (m)        x        y    depth")
    for shot in shots:
        figures = "{error_m:9.3g} {error_x_m:8.3g} {error_y_m:8.3g} {error_depth_m:8.3g}  {flags}"
        click.echo(f"{shot['shot']:{width}}  {figures.format(**shot)}".rstrip())
