"""Every public name has an example in its docstring, and the example is true."""

import doctest
import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

MODULES = [xda, *(m for name in xda.__all__ if inspect.ismodule(m := getattr(xda, name)))]
NAMES = {item: name for m in MODULES for name in m.__all__ if callable(item := getattr(m, name))}
METHODS = {
    member: f"{name}.{key}"
    for item, name in NAMES.items()
    if inspect.isclass(item)
    for key, member in vars(item).items()
    if not key.startswith("_")
    and (inspect.isfunction(member) or isinstance(member, property))
    and (name == "Accessor" or ">>>" in (member.__doc__ or ""))
}


@pytest.mark.slow
@pytest.mark.parametrize("item", NAMES | METHODS, ids=(NAMES | METHODS).get)
def test_the_example_of_a_public_name(item, tmp_path, monkeypatch, request):
    text, known = inspect.cleandoc(item.__doc__), {"np": np, "pd": pd, "xr": xr, "xda": xda}
    example = doctest.DocTestParser().get_doctest(text, known, "example", None, 0)
    assert example.examples
    if any(word in own.source for own in example.examples for word in ("fetch", "europe", "withh")):
        request.getfixturevalue("data")
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
