"""Writing a file whole or not at all.

It is written under a hidden name, beside a lock that its process holds. The system frees the lock
of a process that is killed, so the next run can tell that file from one that is being written.
"""

import collections
import contextlib
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

_KEPT_LETTERS = 50  # of the name, in that of its partial file. A name may have 255 bytes.
_PARTIAL_NAME = re.compile(r"\.(.*)\.[0-9a-f]{8}\.partial(\.[^.]*)?", re.DOTALL)
_PARTIAL: set[Path] = set()


def remove_partial_files() -> None:
    """For a process that is about to end without leaving its `with` blocks."""
    for path in list(_PARTIAL):
        path.unlink(missing_ok=True)
        _lock_of(path).unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str], size: float = 0) -> Path:
    """Refuse a destination now that would fail after the work is done."""
    path = Path(path)
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    prepare([path], size)
    return path


def prepare(paths: Iterable[Path], size: float = 0) -> None:
    """Check the files of one run, and remove what a killed run left of them.

    Their folders may be yet to be made. `size` is of all of them, in bytes.
    """
    folders = collections.defaultdict(list)
    for path in paths:
        _check_replaceable(path)
        own = path.resolve() if path.is_symlink() else path
        folders[next(x for x in own.parents if x.exists())].append(own)
    for folder, own_paths in folders.items():
        try:
            _remove_abandoned(folder, own_paths)
            with scratch(folder / own_paths[0].name):  # Only a trial tells, as on a network drive.
                pass
        except OSError as error:
            raise ValueError(
                f"Cannot write {own_paths[0]}: no file can be made in the folder "
                f"{folder.absolute()} ({error.strerror}). Write elsewhere."
            ) from None
        if size > (free := shutil.disk_usage(folder).free):
            raise ValueError(
                f"Writing {own_paths[0]} needs about {size / 1e9:.3g} GB of disk, and "
                f"{free / 1e9:.3g} GB is free. Ask for fewer samples, or write elsewhere."
            )


def _check_replaceable(path: Path) -> None:
    if not path.exists():
        return
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not path.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file.")
    # An administrator may write to any file, so its mode counts too.
    is_marked = not path.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)
    if is_marked or not os.access(path, os.W_OK):
        raise ValueError(
            f"Cannot write {path}: it is read-only. Choose another name, or remove it."
        )


def _remove_abandoned(folder: Path, paths: list[Path]) -> None:
    """Only those of these files, since the nodes of a cluster may not see each other's locks."""
    wanted = {(path.stem[:_KEPT_LETTERS], path.suffix) for path in paths}
    for partial in folder.glob(".*.partial*"):
        if (match := _PARTIAL_NAME.fullmatch(partial.name)) and match.groups("") in wanted:
            with contextlib.suppress(OSError):  # It is being written, or is not ours to remove.
                with open(_lock_of(partial), "a") as lock:
                    _take(lock)
                _lock_of(partial).unlink()
                partial.unlink()


def _lock_of(partial: Path) -> Path:
    return partial.with_name(".lock".join(partial.name.rsplit(".partial", 1)))


def _take(lock: IO[str]) -> None:
    """Raise if another has it. Windows needs no more than that it is open: it then stays."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def scratch(beside: Path) -> Iterator[Path]:
    """A new empty file on the same disk, removed afterwards."""
    name = f".{beside.stem[:_KEPT_LETTERS]}.{secrets.token_hex(4)}.partial{beside.suffix}"
    _PARTIAL.add(path := beside.with_name(name))
    with contextlib.ExitStack() as stack:
        stack.callback(_PARTIAL.discard, path)
        for own in (_lock_of(path), path):
            stack.callback(own.unlink, missing_ok=True)
        lock = stack.enter_context(open(_lock_of(path), "x"))
        with contextlib.suppress(OSError):  # Some network drives have no locks.
            _take(lock)
        # What may take a file's place is never open to more readers than it is.
        path.touch(0o600 if beside.exists() else 0o666, exist_ok=False)
        yield path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], is_prepared: bool = False) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only if the block ends well."""
    path = Path(path if is_prepared else check_writable(path)).resolve()
    with scratch(path) as temporary:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        _check_replaceable(path)
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
