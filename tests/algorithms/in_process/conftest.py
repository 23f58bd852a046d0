from functools import partial

import pytest

from tests.engine import simulation

# Other versions of the libraries cannot matter to a replay or to more workers, so those run once.
SLOW = [pytest.param(case, marks=pytest.mark.process) for case in [(3, True), (13, False)]]


@pytest.fixture(params=[(1, False), (3, False), *SLOW], ids=str)
def spread(request):
    """A number of workers, and a way to run a program on them."""
    return request.param[0], partial(simulation.run, replay=request.param[1])
