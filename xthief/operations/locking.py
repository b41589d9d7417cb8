"""Let one process at a time change a file."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from xthief.exceptions import XthiefError
from xthief.io.files import File, check_target

_LOCK_SECONDS = 600


@contextmanager
def locked(path: File) -> Iterator[None]:
    """Let one process at a time read, change and save a file.

    The lock is the operating system's, on a hidden file beside `path`, so a killed process never
    blocks the next. Readers need no lock, since `save` replaces a file in one step.
    """
    import locket  # type: ignore[import-untyped]

    target = check_target(path)
    marker = target.with_name(f".{target.name}.lock")
    while True:
        with ExitStack() as stack:
            opened = stack.enter_context(marker.open("a"))
            with suppress(OSError):
                marker.chmod(0o666)  # Whoever may write the file must be able to open its lock.
            try:
                stack.enter_context(locket.lock_file(str(marker), timeout=_LOCK_SECONDS))
            except locket.LockError:
                raise XthiefError(
                    f"Another run has been writing {path} for {_LOCK_SECONDS} seconds, so this one "
                    "changed nothing. Let that run finish or end it, and try again."
                ) from None
            # The last holder removed its marker. A lock on a removed file keeps nobody out.
            if _is_at(marker, os.fstat(opened.fileno())):
                try:
                    yield
                finally:
                    with suppress(OSError):
                        marker.unlink()
                return


def _is_at(path: Path, status: os.stat_result) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(path.stat(), status)
    return False
