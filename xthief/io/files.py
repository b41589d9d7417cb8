"""Find input files, and replace output files whole or not at all, one run at a time."""

import glob
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from io import IOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from xthief.exceptions import XthiefError
from xthief.findings import Finding, report

_ACCESS_LIST = "system.posix_acl_access"
_LOCK_SECONDS = 600

File = str | os.PathLike[str]
Files = File | Iterable[File]


def _each(paths: Files) -> list[Path]:
    many = isinstance(paths, Iterable) and not isinstance(paths, str | Mapping | IOBase)
    listed: list[Any] = list(paths) if many else [paths]  # type: ignore[arg-type]
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            advice = " A list holds only paths: join frames with pd.concat." if many else ""
            raise XthiefError(f"Expected the path of a file, not {type(path).__name__}.{advice}")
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


def _copy_access(old: Path, new: Path) -> None:
    """Copy the group, owner, mode and access control list of the old file to the new."""
    before = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):  # Only members may set a group, and only root an owner.
                os.chown(new, owner, group)
    if new.stat().st_gid != before.st_gid:
        fault = f"{old} loses its group, {before.st_gid}, which you may not set."
        report([Finding("lost_group", f"{fault} Restore it with chgrp.", str(old))])
    shutil.copymode(old, new)
    with suppress(OSError, AttributeError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))


@contextmanager
def atomic(path: File) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only if the block succeeds."""
    target = check_target(path)
    try:
        # A folder, so that the file has the right suffix and the usual permissions.
        with TemporaryDirectory(prefix=".xthief-", dir=target.parent) as folder:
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


@contextmanager
def locked(path: File) -> Iterator[None]:
    """Let one process at a time read, change and save a file.

    The lock is the operating system's, on a hidden file beside `path`, so a killed process never
    blocks the next. That file stays, since a lock on a removed file would keep nobody out.
    Readers need no lock, because `atomic` replaces a file in one step.
    """
    import locket

    target = check_target(path)
    marker = target.with_name(f".{target.name}.lock")
    with suppress(FileExistsError):
        marker.touch(exist_ok=False)
        marker.chmod(0o666)  # Whoever may write the file must be able to open its lock.
    try:
        with locket.lock_file(str(marker), timeout=_LOCK_SECONDS):
            yield
    except locket.LockError:
        raise XthiefError(
            f"Another run has been writing {path} for {_LOCK_SECONDS} seconds, so this one "
            "changed nothing. Let that run finish or end it, and try again."
        ) from None
