from collections import Counter

import pytest

import spark_bis as bis
from tests.oracle import replication, skewed

EDGES = [tuple(edge) for edge in skewed(1000, 100).tolist()]


@pytest.mark.parametrize("heavy_degree", [None, 60])
@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize("k", [1, 4, 13, 20])
def test_both_ends_agree_and_light_vertices_keep_the_rank(k, rounds, heavy_degree):
    system = bis.build_system(k)
    run = bis.run_protocol(system, EDGES, rounds=rounds, heavy_degree=heavy_degree)
    assert run.src_parts == run.dst_parts
    assert run.rounds == rounds + bool(heavy_degree)
    degrees = Counter(vertex for edge in EDGES for vertex in edge)
    copies = replication((*edge, part) for edge, part in zip(EDGES, run.src_parts, strict=True))
    assert all(copies[v] <= system.max_rank for v in copies if degrees[v] < (heavy_degree or 1e9))
    assert copies[0] == k if heavy_degree else copies[0] <= system.max_rank


def test_bits_are_the_papers():
    plane = bis.build_system(13)  # 13 labels and 13 parts take 4 bits each.
    two, one = (bis.run_protocol(plane, EDGES, rounds=rounds) for rounds in (2, 1))
    assert (two.bits, two.max_message_bits) == (1000 * (4 + 4), 4)
    assert (one.bits, one.max_message_bits) == (1000 * (4 + 13 * 4), 13 * 4)
