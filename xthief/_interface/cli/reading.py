"""The options that settle how a table is read, shared by every command that reads one."""

import click

from xthief._interface.cli.running import Command

_OPTIONS = (
    click.option(
        "--tz", metavar="ZONE", help="The time zone whose days count, such as Europe/Berlin."
    ),
    click.option(
        "--resolution",
        metavar="STEP",
        help="Bring the series to one period length, such as 1h or 15min.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"], case_sensitive=False),
        help="How to read dates such as 03/04/2025.",
    ),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, for numbers such as 1.234.",
    ),
    click.option(
        "--encoding", metavar="NAME", help="The code page of a text file, such as cp1250."
    ),
    click.option(
        "--duplicates",
        type=click.Choice(["first", "last", "mean"]),
        help="Which value counts where a time has several.",
    ),
    click.option(
        "--stamps",
        type=click.Choice(["start", "end"]),
        help="Whether a time marks the start of its period (the default) or the end.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of an Excel workbook."),
)


def reading_options(command: Command) -> Command:
    """Add the options that `read_series` and `read_panel` share, under their keyword names.

    Each is None unless given, so a command can take them as ``**reading`` and pass them on.
    """
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
