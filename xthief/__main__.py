"""Run the command line as a program: ``xthief``, or ``python -m xthief``."""

import signal
import sys

from xthief.cli import main
from xthief.panel.memory import collect_garbage_rarely


def run() -> None:
    """Run `main` in a process of its own."""
    collect_garbage_rarely()
    # An exit unwinds the stack, which removes temporary files. The default would leave them.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    main(prog_name="xthief")


if __name__ == "__main__":
    run()
