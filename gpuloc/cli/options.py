"""The arguments and options that commands share."""

from pathlib import Path

import click

FILE = click.Path(path_type=Path)
"""A path to input. Its reader says what is wrong with it, for the library too."""

config = click.argument("config", type=FILE)
out = click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for the results. An interrupted run in it is resumed.",
)
overwrite = click.option(
    "--overwrite",
    is_flag=True,
    help="Replace earlier results in the folder, once the new ones are complete.",
)
backend = click.option(
    "--backend",
    type=click.Choice(["auto", "cuda", "cpu", "numpy"]),
    default="auto",
    help="Where the arithmetic runs.  [default: the fastest that passes a check]",
)
threads = click.option(
    "--threads",
    type=click.IntRange(min=1),
    metavar="N",
    help="Threads to use.  [default: one a core]",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Split the work over a Dask cluster: the scheduler's address, or its JSON file.",
)
memory = click.option(
    "--memory",
    metavar="SIZE",
    help="Memory to stay within, such as 2GB. Cubes that do not fit are streamed.",
)
