"""Keeping compilations between runs, in the user's cache folder."""

import contextlib
import glob
import hashlib
import os
import platform
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

from .._utils.messages import warn

# Room for the programs of some hundreds of different jobs.
MAX_BYTES = 256 * 2**20


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """If the folder cannot be read or written, nothing is cached."""
    folder = None
    with contextlib.suppress(OSError, RuntimeError):
        folder = _prepared()
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _drop_damaged_entries(folder)
    try:
        yield
    finally:
        if folder is not None:
            with contextlib.suppress(OSError):
                _prune(folder.parent)


def _prepared() -> Path | None:
    named = os.environ.get("RFJAX_CACHE")
    if named == "off" or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None
    root = Path(named) if named else platformdirs.user_cache_path("rfjax", appauthor=False)
    folder = root / f"compiled-{_processor()}"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not _is_private(folder):
        warn(
            f"Other users can write to the cache {folder}, and what it holds is run, so it is not "
            "used. Remove it, or set RFJAX_CACHE to a folder of your own."
        )
        return None
    return folder if os.access(folder, os.W_OK) else None


def _is_private(folder: Path) -> bool:
    """Whether nobody else can change the folder, or put another in its place."""
    if not hasattr(os, "getuid"):
        return True
    own = folder.stat()
    parent = folder.parent.stat()
    is_shared = parent.st_mode & stat.S_IWOTH and not parent.st_mode & stat.S_ISVTX
    return (
        own.st_uid == os.getuid()
        and not own.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        and not is_shared
    )


def _drop_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and writes a new one only if the old is gone."""
    show = warnings.showwarning

    def drop_or_show(message: Any, *arguments: Any, **options: Any) -> None:
        if damaged := re.match(r"Error reading persistent .* entry for '(.+?)'", str(message)):
            for path in folder.glob(f"{glob.escape(damaged[1])}-*-cache"):
                with contextlib.suppress(OSError):
                    path.unlink()
        elif "persistent compilation cache" not in str(message):
            show(message, *arguments, **options)

    warnings.filterwarnings("always", ".*persistent compilation cache")
    warnings.showwarning = drop_or_show


def _processor() -> str:
    """The nodes of a cluster share a home folder, but code for one may not run on another."""
    info = Path("/proc/cpuinfo")
    features = re.search(r"^(flags|Features).*", info.read_text(), re.M) if info.exists() else None
    kind = features[0] if features else platform.machine()
    return hashlib.sha256(kind.encode()).hexdigest()[:8]


def _prune(root: Path) -> None:
    """Keep the files that were used last.

    JAX's own limit reads the whole folder for each new program, which slows a first run by seconds.
    """
    files = [(path.stat(), path) for path in root.glob("compiled-*/*-cache")]
    size = 0
    for status, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
        if (size := size + status.st_size) > MAX_BYTES:
            path.unlink(missing_ok=True)
