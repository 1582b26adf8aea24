"""A progress bar for the samples."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

from .._utils.progress import STEPS

Item = TypeVar("Item")


def tracked(items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items, with a bar on a terminal and a share now and then elsewhere."""
    console = Console(stderr=True)
    STEPS.has_bar = console.is_terminal
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        for k, item in enumerate(progress.track(items, total, description="")):
            yield item
            STEPS.done = (k + 1) / total
    STEPS.has_bar = False
