import pickle

import numpy as np
import pytest

from spark_bis.partitioning.strategies.refined.vertex_parts import Sets


@pytest.mark.parametrize("large", [0, 30, 5000])
def test_sets_come_back_from_a_pickle_as_they_were(large):
    random = np.random.default_rng(large)
    counts = random.integers(0, 128, 5000, dtype=np.int32)
    counts[random.permutation(5000)[:large]] = random.choice([128, 255, 256, 2**31 - 1], large)
    sets = Sets(np.arange(0, 5001, 5), random.integers(-1, 32, 5000, dtype=np.int16), counts)
    data = pickle.dumps(sets)
    for given, found in zip(sets, pickle.loads(data), strict=True):
        assert found.dtype == given.dtype and np.array_equal(found, given)
    assert (len(data) < 0.5 * sum(array.nbytes for array in sets)) == (large < 5000)
