"""Find input files, and replace output files whole or not at all."""

import glob
import os
import platform
import shutil
import signal
import threading
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from io import IOBase
from pathlib import Path
from typing import Any

from xthief.exceptions import XthiefError, warn

_ACCESS_LIST = "system.posix_acl_access"

File = str | os.PathLike[str]
Files = File | Iterable[File]


def _each(paths: Files) -> list[Path]:
    many = isinstance(paths, Iterable) and not isinstance(paths, str | Mapping | IOBase)
    listed: list[Any] = list(paths) if many else [paths]  # type: ignore[arg-type]
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise XthiefError(f"Expected the path of a file, not {type(path).__name__}.")
    return [Path(path).expanduser() for path in listed]


def matching_files(path: Path) -> list[Path]:
    """The file itself, the visible files of a folder, or those that fit a pattern."""
    if path.is_dir():
        found = [file for file in path.iterdir() if not file.name.startswith((".", "~$"))]
    elif path.exists():
        return [path]
    else:
        found = [Path(file) for file in glob.glob(str(path))]  # noqa: PTH207
    return sorted(file for file in found if file.is_file())


def find_files(paths: Files) -> list[Path]:
    """Expand folders and patterns such as ``prices_*.csv``."""
    files = []
    for path in _each(paths):
        if not (found := matching_files(path)):
            raise XthiefError(f"There is no file at {path}. Check the path.")
        files += found
    if not files:
        raise XthiefError("The list of files is empty. Check the pattern that made it.")
    return list(dict.fromkeys(files))


@contextmanager
def damaged(name: File, kind: str) -> Iterator[None]:
    """Report a file as broken if its parser fails. Parsers raise nearly anything on such a file."""
    try:
        yield
    except (XthiefError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        raise XthiefError(
            f"{name} is not a whole {kind} file ({getattr(error, 'strerror', None) or error}). "
            "It may be cut short, or of another format: copy or export it again."
        ) from error


def check_target(path: File, inputs: Files = ()) -> Path:
    """Refuse a path that cannot be written or is one of `inputs`. Return it with links followed."""
    target = Path(os.path.realpath(_each([path])[0]))
    if not target.parent.is_dir():
        raise XthiefError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.exists():
        if not target.is_file():
            raise XthiefError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if any(
            target.samefile(file) for listed in _each(inputs) for file in matching_files(listed)
        ):
            raise XthiefError(f"The output {path} is also an input. Choose another name.")
    if not all(os.access(part, os.W_OK) for part in (target.parent, target) if part.exists()):
        raise XthiefError(f"Cannot write {path}: it or its folder is read-only. Choose another.")
    return target


_temporary: dict[Path, int] = {}
"""The folders of the temporary files that are being written, each with its process."""
_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_ABANDONED_AFTER = 86_400  # Seconds.


def _lock(folder: Path, stack: ExitStack) -> bool | None:
    """Lock a folder until the stack closes or the process dies. None if the system cannot."""
    try:
        import fcntl

        handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        stack.callback(os.close, handle)
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, FileNotFoundError):
        return False
    except (ImportError, OSError):
        return None
    return True


def _remove_abandoned(parent: Path) -> None:
    """Remove the temporary folders of runs that were killed.

    A live run holds a lock on its folder. Locks may not reach other machines, so what those left
    goes only after a day without a change.
    """
    for folder in parent.glob(".xthief-" + "[0-9a-f]" * 12 + "*"):
        with suppress(OSError), ExitStack() as stack:
            changed = max(path.lstat().st_mtime for path in (folder, *folder.iterdir()))
            locked, old = _lock(folder, stack), time.time() - changed > _ABANDONED_AFTER
            if (locked and folder.name.endswith(_HOST)) or (old and locked is not False):
                shutil.rmtree(folder)


def _terminate(number: int, _frame: object) -> None:
    """Remove the temporary files, and then end as the signal would have ended the process."""
    for folder, process in list(_temporary.items()):
        if process == os.getpid():
            shutil.rmtree(folder, ignore_errors=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container ignores the signal.


@contextmanager
def _temporary_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder that is also removed on SIGTERM, unless the program handles that."""
    in_main = threading.current_thread() is threading.main_thread()
    if ours := in_main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)
    _remove_abandoned(parent)
    folder = parent / f".xthief-{uuid.uuid4().hex[:12]}-{_HOST}"
    _temporary[folder] = os.getpid()
    try:
        with ExitStack() as stack:
            # Until it is locked, another run may take the folder for abandoned and remove it.
            while True:
                folder.mkdir(mode=0o700, exist_ok=True)
                if _lock(folder, stack) is not False and folder.exists():
                    break
                stack.close()
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        del _temporary[folder]
        if ours and signal.getsignal(signal.SIGTERM) is _terminate:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _copy_access(old: Path, new: Path) -> None:
    """Copy the group, owner, mode and access control list of the old file to the new."""
    before = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):  # Only members may set a group, and only root an owner.
                os.chown(new, owner, group)
    if new.stat().st_gid != before.st_gid:
        fault = f"{old} loses its group, {before.st_gid}, which you may not set"
        warn(f"{fault}. Restore it with chgrp.")
    shutil.copymode(old, new)
    with suppress(OSError, AttributeError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))


@contextmanager
def atomic(path: File) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only if the block succeeds."""
    target = check_target(path)
    try:
        # A folder, so that the file has the right suffix and the usual permissions.
        with _temporary_folder(target.parent) as folder:
            temporary = Path(folder, Path(path).name)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                _copy_access(target, temporary)
            temporary.replace(target)
    except OSError as error:
        raise XthiefError(
            f"Could not write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check that the disk has room, or write elsewhere."
        ) from error
