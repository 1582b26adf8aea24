"""Size limits, so that work that cannot fit is refused before it starts."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from .arrays import float_dtype
from .backend import device_memory

# These three are far above ordinary work. They catch a wrong unit or a wrong file, which would
# otherwise run for hours.
MAX_NODES = 2_000_000
MAX_TERMS = 10_000
MAX_FILE_BYTES = 2 * 2**30


class TooLarge(ValueError):
    """Work that does not fit in memory."""


def memory_limit() -> float:
    """The bytes this process may use: the least of the device's and the host's limits."""
    if override := os.environ.get("RFJAX_MEMORY_GB"):
        try:
            return float(override) * 1e9
        except ValueError:
            raise ValueError(f"RFJAX_MEMORY_GB must be a number, got {override!r}.") from None
    return min(device_memory(), *_host_limits(), *_group_limits())


def _host_limits() -> list[float]:
    if os.name != "posix":
        return [16e9]  # Python has no portable query, so assume an ordinary laptop.
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return [physical, address_space if address_space > 0 else math.inf]


def _group_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups (versions 1 and 2) and parents."""
    for line in _read_or_empty(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        tree, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if (text := _read_or_empty(root / "sys/fs/cgroup" / tree / folder / name)).isdigit():
                yield int(text)


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def require_memory(numbers: float, work: str, cure: str) -> None:
    """Raise `TooLarge` if `work` needs more floating-point `numbers` at once than memory holds."""
    require_bytes(numbers * float_dtype().itemsize, work, cure)


def require_bytes(needed: float, work: str, cure: str) -> None:
    # Reading the limits takes time, and 10 MB always fit.
    if needed > 1e7 and needed > (limit := memory_limit()):
        raise TooLarge(
            f"{work} needs about {needed / 1e9:.3g} GB, and {limit / 1e9:.3g} GB is available "
            f"(RFJAX_MEMORY_GB overrides this). {cure}"
        )


def require_matrix(rows: int, columns: int, components: int) -> None:
    work = f"A covariance matrix between {rows:,} and {columns:,} points"
    require_memory(2 * rows * columns * components**2, work, "Take fewer points at a time.")


def require_readable(path: str | os.PathLike[str], what: str) -> Path:
    """The path, if it is a file of a size that can be read. `what` names it in messages."""
    path = Path(path)
    if not path.is_file():
        problem = "it is a folder" if path.is_dir() else "there is no such file"
        raise ValueError(f"Cannot read the {what} {path}: {problem}.")
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise ValueError(
            f"The {what} {path} has {size / 2**30:.1f} GiB, above the limit of "
            f"{MAX_FILE_BYTES // 2**30} GiB. Split it."
        )
    return path
