"""Run the command line as a program: ``xthief``, or ``python -m xthief``."""

import atexit
import gc

from xthief.cli import main


def run() -> None:
    """Run `main` in a process of its own, where the garbage collector is ours to set."""
    # The libraries create a hundred thousand objects that stay. Searching them for garbage, while
    # they load and once more at the end, would take a tenth of a short job's time.
    gc.freeze()
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    main(prog_name="xthief")


if __name__ == "__main__":
    run()
