"""Each public docstring gives every argument, and has an example that runs as it stands."""

import doctest
import inspect
import re

import jax
import matplotlib.pyplot as plt
import pytest

import rfjax as rf

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rf, rf.pce, rf.plot, rf.reliability)
    for name in module.__all__
}


def members(obj):
    """The methods and properties that rfjax gives a class, with their docstrings."""
    for name in dir(obj) if inspect.isclass(obj) else ():
        owners = [kind for kind in obj.__mro__ if name in vars(kind)]
        own = [kind for kind in owners if kind.__module__.startswith("rfjax")]
        if not own or (name.startswith("_") and name != "__call__"):
            continue
        member = getattr(obj, name)
        if inspect.isroutine(member) or isinstance(member, property):
            texts = (getattr(kind, name).__doc__ for kind in own)
            yield name, member, next(filter(None, texts), "")


def undocumented(function, text):
    parameters = inspect.signature(function).parameters
    names = [name for name in parameters if name != "self" and not name.startswith("_")]
    return [name for name in names if not re.search(rf"^ +\**{name}: ", text, re.M)]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_explained(name):
    obj = PUBLIC[name]
    assert ">>>" in obj.__doc__
    if not inspect.isclass(obj):
        assert undocumented(obj, obj.__doc__) == []
    elif not inspect.isabstract(obj) and not issubclass(obj, Exception):
        assert undocumented(obj.__init__, obj.__doc__) in ([], ["args", "kwargs"])
    for member_name, member, text in members(obj):
        assert text, member_name
        if not isinstance(member, property):
            assert undocumented(member, text) == [], member_name


def examples():
    texts = {}
    for name, obj in PUBLIC.items():
        texts.setdefault(obj.__doc__, name)
        for member_name, _, text in members(obj):
            texts.setdefault(text, f"{name}.{member_name}")
    return [pytest.param(text, id=name) for text, name in texts.items() if ">>>" in text]


@pytest.mark.slow
@pytest.mark.parametrize("text", examples())
def test_examples_run(text):
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, "example", None, 0)
    with jax.enable_x64(False):
        results = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert results.attempted and not results.failed
