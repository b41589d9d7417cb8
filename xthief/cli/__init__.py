"""The `xthief` command. Each subcommand is a module with a click `command`."""

import importlib
import warnings
from typing import Any

import click

from xthief.cli.running import shown_progress
from xthief.exceptions import XthiefError, XthiefWarning, caller_options

_COMMANDS = (
    "demo",
    "forecast",
    "fetch",
    "combine",
    "study",
    "convert",
    "backtest",
    "update",
    "replicate",
)


class _Commands(click.Group):
    """Imports a command when it is asked for, and reports faults without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return importlib.import_module(f"{__name__}.{cmd_name}").command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        """Find the command, and have messages spell its options as flags."""
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            flags = {str(option.name): max(option.opts, key=len) for option in command.params}
            ctx.with_resource(caller_options(flags))
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        seen: set[object] = set()

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            # The workers of a cluster each word the same warning for their own days.
            if (key := getattr(message, "key", str(message))) not in seen:
                seen.add(key)
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings(), shown_progress():
            warnings.simplefilter("always", XthiefWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (XthiefError, OSError) as error:
                raise click.ClickException(str(error)) from error
            except MemoryError as error:
                raise click.ClickException(f"Out of memory. {error}") from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xthief")
def main() -> None:
    """Pool several forecasts of a temporal hierarchy into one that adds up.

    Start with: xthief demo
    """
