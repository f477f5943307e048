"""The examples in the docstrings of the public interface run, and print what they show."""

import doctest

import pytest

import nchlib
from nchlib.schemes.user_equation import UserEquation

PUBLIC = {name: getattr(nchlib, name) for name in nchlib.__all__ if name != "__version__"}
PUBLIC["eq"] = UserEquation


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(here, name):
    """The examples of a class's members may use the names that the class's own example defines."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert "Examples\n" in PUBLIC[name].__doc__
    own, *of_members = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    runner.run(own, clear_globs=False)
    for examples in of_members:
        examples.globs.update(own.globs)
        runner.run(examples)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", [name for name in vars(UserEquation) if name[0] != "_"])
def test_each_method_of_eq_is_documented(name):
    member = getattr(UserEquation, name)
    parts = ["Parameters\n", "Returns\n"] * callable(member) + ["Examples\n", ">>> "]
    assert all(part in member.__doc__ for part in parts)
