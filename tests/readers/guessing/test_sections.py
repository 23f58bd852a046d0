"""A file that lists its vertices beside its edges is not read as one table."""

import re

import pytest

import spark_bis as bis
from tests.readers.guessing.test_file_format import dialect_of
from tests.readers.inputs import write

EDGES = "1 2\n2 3\n1 4\n"
VERTICES = "1 Ash\n2 Elm\n3 Fir\n4 Oak\n"


@pytest.mark.parametrize(
    "top",
    [
        VERTICES + "#\n",
        VERTICES + "\n",
        "[nodes]\n" + VERTICES + "[edges]\n",
        "id name\n" + VERTICES + "from to\n",
        "1 Red Ash\n2 Elm\n3 Great Silver Fir\n4 Oak, old\n#\n",
        "1 50\n2 60\n3 70\n4 2\n# edges\n",
    ],
    ids=range(6),
)
def test_vertices_above_the_edges_are_refused_with_the_lines_to_skip(top):
    data = (top + EDGES).encode()
    with pytest.raises(bis.BisError, match="section of vertices") as caught:
        dialect_of(data)
    skip = int(re.search(r"skip=(\d+)", str(caught.value))[1])
    assert dialect_of(data, skip=skip).lines_above == top.count("\n")


@pytest.mark.parametrize(
    "text", [EDGES + "\n" + VERTICES, "id,name\na,Ash\nb,Elm\n\nsrc,dst,w\na,b,1\n"], ids=range(2)
)
def test_other_orders_and_ids_are_refused_too(text):
    with pytest.raises(bis.BisError, match="section of vertices"):
        dialect_of(text.encode())


@pytest.mark.parametrize(
    "text",
    ["1 2\n2 3\n3 1\n\n1 3\n", "1a 5f\n2b 6e\nc3 d4\n1a 2b\n", "1 2\n3 4\n# later\n1 3\n2 4\n"],
)
def test_edges_with_a_break_are_one_table(text):
    assert dialect_of(text.encode()).ends == (0, 1)


def test_more_vertices_than_the_sample_has_get_a_warning(spark, tmp_path):
    vertices = "".join(f"{i} tree{i}\n" for i in range(12_000))
    with pytest.warns(bis.BisWarning, match="section of vertices"):
        bis.read_edges(spark, write(tmp_path / "g", vertices + "#\n" + EDGES))
