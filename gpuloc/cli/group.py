"""The ``gpuloc`` command: it finds the others, and turns failures into exit codes."""

import errno
import importlib
import os
import pkgutil
from typing import Any

import click

from gpuloc.cli import commands, terminal
from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.version import VERSION

_RESUME = "run the same command again to go on from the finished parts."


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{commands.__name__}.{cmd_name}").command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        names = self.list_commands(ctx)
        if args[0] not in names and not ctx.resilient_parsing:
            from difflib import get_close_matches

            for nearest in get_close_matches(args[0], names, n=1):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {nearest!r}?")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with terminal.attached():
                return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("GPULOC_TRACEBACK"):
                raise
            raise _explained(error) from error


def _explained(error: BaseException) -> click.ClickException:
    """Return one message for a failure, with exit code 2 for bad input and 1 for the rest."""
    if isinstance(error, InputError):
        return _BadInput(str(error))
    if isinstance(error, GpulocError):
        message = str(error)
    elif isinstance(error, KeyboardInterrupt):
        message = f"interrupted. You can {_RESUME}"
    elif isinstance(error, MemoryError):
        message = "out of memory. Set --memory, or use a smaller or coarser grid."
    elif isinstance(error, OSError) and error.errno:
        message = f"{error.filename}: " if error.filename else ""
        message += f"{os.strerror(error.errno)}."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message += f" Make room, then {_RESUME}"
    else:
        message = (
            f"{type(error).__name__}: {error}\n"
            "This is a fault in gpuloc. Set GPULOC_TRACEBACK=1 to see where, and please report it."
        )
    return click.ClickException(message)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, message="gpuloc %(version)s")
def gpuloc() -> None:
    """Find and locate earthquakes by imaging.

    To see it work, run `gpuloc demo`. For your own data: init, then scan or locate, then report.
    """
