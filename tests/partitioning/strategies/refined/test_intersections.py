import numpy as np

from spark_bis.partitioning.strategies.refined.intersections import COMPILED
from spark_bis.plans.vertex_sets import VertexSets


def test_the_compiled_loop_places_edges_as_a_plan_does():
    random = np.random.default_rng(0)
    own = [random.permutation(40)[:size] for size in [40, *random.integers(1, 9, 299)]]
    keys, sizes = np.sort(random.integers(-(2**62), 2**62, 300)), np.int16(list(map(len, own)))
    table = VertexSets(keys, sizes, np.concatenate(own).astype(np.int32))
    table, (u, v) = (
        table.with_biases(random.integers(0, 3000, 40)),
        random.integers(0, 300, (2, 9000)),
    )
    parts = table.between(u, v, COMPILED)
    assert np.array_equal(parts, table.between(u, v))
    for a, b, part in zip(u, v, parts, strict=True):
        assert part in (set(own[a]) & set(own[b]) or {-1})
