"""Every public name has a docstring with an example, and that example runs."""

import doctest
import inspect

import pytest
import torch

import torchbdris as tb

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (tb, tb.architectures, tb.objectives, tb.extending, tb.nn, tb.training)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary, blank, *_ = inspect.getdoc(PUBLIC[name]).splitlines()
    assert summary.endswith((".", ":")) and not blank
    examples = doctest.DocTestFinder().find(PUBLIC[name], name, globs={"tb": tb, "torch": torch})
    assert examples[0].name == name and examples[0].examples
    assert not any(doctest.DocTestRunner().run(each).failed for each in examples)
