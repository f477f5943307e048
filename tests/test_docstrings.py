"""The examples in the docstrings of the public interface run, and print what they show."""

import doctest

import pytest

import nchlib
from nchlib.schemes.user_equation import UserEquation

PUBLIC = {name: getattr(nchlib, name) for name in nchlib.__all__ if name != "__version__"}
PUBLIC["eq"] = UserEquation


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(here, name):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert "Examples\n" in PUBLIC[name].__doc__
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(examples)
    assert runner.tries and not runner.failures
