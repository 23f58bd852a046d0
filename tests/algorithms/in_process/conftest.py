from functools import partial

import pytest

from tests.engine import simulation


@pytest.fixture(params=[(1, False), (3, False), (3, True), (13, False)], ids=str)
def spread(request):
    """A number of workers, and a way to run a program on them."""
    return request.param[0], partial(simulation.run, replay=request.param[1])
