"""Running a command on its device, and reporting its warnings and errors."""

import argparse
import contextlib
import functools
import gc
import importlib
import re
import sys
import warnings
from typing import Any

import jax

from .._utils.messages import RandomFieldWarning
from .cache import caching
from .progress_display import showing_progress

_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, jax.errors.JaxRuntimeError)


def run(arguments: argparse.Namespace, own_process: bool) -> int:
    module = "import_soundings" if arguments.command == "import" else arguments.command
    command = importlib.import_module(f".{module}", __package__)
    if own_process:
        gc.freeze()
        gc.enable()
    if own_process and arguments.device == "cpu":  # so that no accelerator's memory is claimed
        jax.config.update("jax_platforms", "cpu")
    cache = caching() if own_process and not arguments.no_cache else contextlib.nullcontext()
    try:
        device = _device(arguments.device)
        wide = jax.enable_x64(_is_float64(arguments.precision, device.platform))
        progress = showing_progress(arguments.verbose)
        with warnings.catch_warnings(), progress, wide, jax.default_device(device):
            warnings.simplefilter("default", RandomFieldWarning)
            warnings.showwarning = functools.partial(_show_warning, set())
            with cache:
                command.run(arguments)
    except _ERRORS as error:
        print(f"rfjax: error: {_as_flags(error) or 'out of memory'}", file=sys.stderr)
        return 1
    return 0


def _device(name: str | None) -> Any:
    if name is None:
        return jax.local_devices()[0]
    if not (parts := re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d+))?", name.lower())):
        raise ValueError(f"--device takes cpu, gpu or tpu, or one as in gpu:1; got {name!r}.")
    try:
        return jax.local_devices(backend=parts[1])[int(parts[2] or 0)]
    except (RuntimeError, IndexError):
        found = ", ".join(f"{x.platform}:{k}" for k, x in enumerate(jax.local_devices()))
        raise ValueError(
            f"JAX finds no device {name}, only {found}. An accelerator needs rfjax's cuda12, "
            "cuda13 or tpu extra."
        ) from None


def _is_float64(precision: str | None, platform: str) -> bool:
    if platform == "tpu" and precision == "float64":
        raise ValueError("A TPU cannot work in float64. Use --precision float32, or --device cpu.")
    return platform != "tpu" and precision != "float32"


def _as_flags(message: Any) -> str:
    return str(message).replace('jax.config.update("jax_enable_x64", True)', "--precision float64")


def _show_warning(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    """Each text once, and in one piece, from whichever threads it comes."""
    if (text := _as_flags(message)) not in shown:
        shown.add(text)
        sys.stderr.write(f"rfjax: warning: {text}\n")
