"""The `xthief` command. Each subcommand is a module with a click `command`."""

import importlib
from typing import Any

import click

from xthief.cli.running import speaking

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
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            ctx.with_resource(speaking(command))
        return name, command, rest


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xthief")
def main() -> None:
    """Pool several forecasts of a temporal hierarchy into one that adds up.

    Start with: xthief demo
    """
