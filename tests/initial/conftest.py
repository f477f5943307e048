import numpy as np
import pytest
from support import make_geometry

from nchlib.errors import InputError
from nchlib.initial.files import read_field

BOX = ((-1.0, 1.0), (0.0, 3.0), (2.0, 2.5))


@pytest.fixture(scope="session")
def geometry_of():
    """Make the grid whose fields have a given shape."""

    def make(shape, boundary="periodic"):
        counts = tuple(size - (boundary == "truncated") for size in shape)
        return make_geometry(BOX[: len(shape)], counts, boundary)

    return make


@pytest.fixture
def field():
    return np.random.default_rng(0).uniform(-1, 1, (5, 4))


@pytest.fixture
def grid(geometry_of, field):
    return geometry_of(field.shape)


@pytest.fixture
def refusal():
    """The message with which a file is refused, less the path that it must start with."""

    def message(path, grid, **options):
        with pytest.raises(InputError) as caught:
            read_field(path, grid, **options)
        assert str(caught.value).startswith(str(path))
        return str(caught.value).removeprefix(str(path))

    return message
