"""Run the command line as a program: ``xthief``, or ``python -m xthief``."""

from xthief.cli import main
from xthief.panel.memory import collect_garbage_rarely


def run() -> None:
    """Run `main` in a process of its own."""
    collect_garbage_rarely()
    main(prog_name="xthief")


if __name__ == "__main__":
    run()
