"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

_PARTIAL: set[Path] = set()


def remove_partial_files() -> None:
    """For a process that is about to end without leaving its `with` blocks."""
    for path in list(_PARTIAL):
        path.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str], size: float = 0) -> Path:
    """Refuse a destination now that would fail after the work is done."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if size > (free := shutil.disk_usage(path.parent).free):
        raise ValueError(
            f"Writing {path} needs about {size / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB is "
            "free. Ask for fewer samples, or write elsewhere."
        )
    return path


@contextlib.contextmanager
def scratch(beside: Path) -> Iterator[Path]:
    """An unused name on the same disk, removed afterwards."""
    path = beside.with_name(f".{beside.stem[:80]}.{secrets.token_hex(4)}.partial{beside.suffix}")
    _PARTIAL.add(path)
    try:
        if beside.exists():  # what may take its place is never open to more readers than it is
            path.touch(0o600)
        yield path
    finally:
        path.unlink(missing_ok=True)
        _PARTIAL.discard(path)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only if the block ends well."""
    path = check_writable(path).resolve()
    with scratch(path) as temporary:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
