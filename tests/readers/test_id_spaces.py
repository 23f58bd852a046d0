"""Equal ids that may be different vertices get a warning, whose advice keeps them apart."""

import pytest

import spark_bis as bis
from spark_bis.readers.id_spaces import _name_different_things
from tests.readers.inputs import read_with_warnings, write
from tests.readers.test_options import advised_options

GRAPHS = "0,0,1\n0,1,2\n1,0,1\n1,1,2\n1,2,3\n2,0,1\n"


@pytest.mark.parametrize(
    ("text", "options", "vertices"),
    [
        ("graph_id,src_id,dst_id\n" + GRAPHS, {}, 9),
        ("molecule_id,src,dst\n" + GRAPHS, {}, 9),
        ("ltable_id,rtable_id,x\n0,1,1\n1,0,1\n", {"src": "ltable_id", "dst": "rtable_id"}, 4),
    ],
    ids=["graphs", "any group", "tables"],
)
def test_the_advice_separates_the_id_spaces(spark, tmp_path, text, options, vertices):
    path = write(tmp_path / "g.csv", text)
    _, said = read_with_warnings(spark, path, **options)
    advice = advised_options(said) or {"bipartite": "apart with bipartite=True" in said}
    edges = bis.read_edges(spark, path, **options, **advice)
    assert len({end for row in edges.collect() for end in row[:2]}) == vertices


def test_the_id_of_an_edge_is_no_scope(spark, tmp_path):
    path = write(tmp_path / "g.csv", "edge_id,src,dst\n0,0,1\n1,0,2\n2,1,2\n")
    assert read_with_warnings(spark, path)[1] == ""


def test_names_of_two_tables_are_told_from_names_of_two_roles():
    tables = ["tableA_id tableB_id", "idDBLP idACM", "userId movieId", "author_id paper_id"]
    roles = ["src_id dst_id", "id_l id_r", "Person1Id Person2Id", "user_id friend_id", "a b"]
    roles += ["caller_id callee_id", "id parent_id", "sender_id receiver_id", "Person.id Person.id"]
    assert [x for x in tables + roles if _name_different_things(x.split())] == tables
