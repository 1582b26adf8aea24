"""The public names and signatures are a promise: a line of the list may be added, never changed.

Running this file prints the list.
"""

import argparse
import dataclasses
import inspect
from pathlib import Path

import rfjax as rf
from rfjax._cli.main import parser


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature([p for p in bare if not p.name.startswith("_")]))


def describe(name, obj):
    if not inspect.isclass(obj):
        yield name + signature(obj)
        return
    yield name + (signature(obj.__init__) if name.split(".")[-1] not in NOT_CONSTRUCTED else "")
    if issubclass(obj, Exception):
        return
    fields = (
        [field.name for field in dataclasses.fields(obj)] if dataclasses.is_dataclass(obj) else []
    )
    for member in sorted({*dir(obj), *fields}):
        if not member.startswith("_") or member == "__call__":
            value = getattr(obj, member, None)
            yield f"{name}.{member}" + (signature(value) if inspect.isfunction(value) else "")


NOT_CONSTRUCTED = {
    *("BoundExpansion", "Expansion", "Report", "Diagnostics", "Calibration", "Minimum"),
    *("Variogram", "Sampler", "Surrogate", "SobolIndices", "Kernel", "CrossKernel", "Marginal"),
    *("ConvergenceError", "RandomFieldWarning", "Result", "Sensitivity", "FailedRuns"),
    *("Posterior", "CrossValidation", "Update"),
}


def public_api():
    packages = [(f"{name}.", getattr(rf, name)) for name in ("pce", "plot", "reliability")]
    for prefix, module in [("", rf), *packages]:
        for name in sorted(module.__all__):
            yield from describe(prefix + name, getattr(module, name))
    [commands] = [a for a in parser()._actions if isinstance(a, argparse._SubParsersAction)]
    for command, options in commands.choices.items():
        for action in options._actions[1:]:
            yield f"rfjax {command} {(action.option_strings or [action.dest])[0]}"


def test_public_names_and_signatures():
    assert list(public_api()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()


if __name__ == "__main__":
    print("\n".join(public_api()))
