"""Keeping compilations between runs, in the user's cache folder."""

import contextlib
import hashlib
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

# Room for the programs of some hundreds of different jobs.
MAX_BYTES = 256 * 2**20


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """A cache that cannot be read or written is done without."""
    folder = None
    with contextlib.suppress(OSError, RuntimeError):
        folder = _prepared()
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("ignore", ".*persistent compilation cache")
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
    folder = (Path(named) if named else _user_folder() / "rfjax") / f"compiled-{_processor()}"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    # What the cache holds is run, so it must be nobody else's.
    own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    return folder if own and os.access(folder, os.W_OK) else None


def _user_folder() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor() -> str:
    """The nodes of a cluster share a home folder, but code for one may not run on another."""
    info = Path("/proc/cpuinfo")
    features = re.search(r"^(flags|Features).*", info.read_text(), re.M) if info.exists() else None
    kind = features[0] if features else platform.machine()
    return hashlib.sha256(kind.encode()).hexdigest()[:8]


def _prune(root: Path) -> None:
    """Keep the files that were used last."""
    files = [(path.stat(), path) for path in root.glob("compiled-*/*-cache")]
    size = 0
    for status, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
        if (size := size + status.st_size) > MAX_BYTES:
            path.unlink(missing_ok=True)
