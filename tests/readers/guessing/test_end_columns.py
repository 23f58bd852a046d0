"""Which reading is taken, and when another is named."""

import random

import pytest

import spark_bis as bis
from tests.readers.guessing.test_file_format import dialect_of

EDGES = [(3, 5), (3, 9), (5, 9), (9, 4), (4, 3), (4, 7), (7, 5), (9, 7), (5, 4)]


def table(row, head=""):
    return (
        head + "".join(row.format(u=u, v=v, i=i, w=i % 2) + "\n" for i, (u, v) in enumerate(EDGES))
    ).encode()


@pytest.mark.parametrize(
    ("data", "ends", "top"),
    [
        (table("n{u}\tlikes\tn{v}"), (0, 2), 0),
        (table("2020-01-0{w} 10:00,{u},{v}"), (1, 2), 0),
        (table("0.{i}5 {u} {v}"), (1, 2), 0),
        (table("{u},{v},x,{i},{w}", ":START_ID,:END_ID,:TYPE,from,to\n"), (0, 1), 1),
        (table("{i},{u},{v},x,{i},{w}", "~id,~from,~to,~label,source,target\n"), (1, 2), 1),
        (table("{u},{v},a{u},a{v}", "id_l,id_r,name_l,name_r\n"), (0, 1), 1),
        (table("{i}\t{u}\t{v}", "#Link\tGene A\tGene B\n"), (1, 2), 1),
        (table('"{i}" {u} {v}', '"V1" "V2"\n'), (1, 2), 1),
        (table("{i},{u},{v}", ",0,1\n"), (1, 2), 1),
        (table("a{u},a{v}", "0,1\n"), (0, 1), 1),
        (table("{u},{v},2.5", "src,dst,length\n-,-,km\n"), (0, 1), 2),
        (table("{u} {v}", "5 9\n"), (0, 1), 1),
        (table("{u} {v}", "9 9 9\n"), (0, 1), 1),
        (table("a{u}||a{v}"), (0, 1), 0),
        (table("{u} -> {v}"), (0, 1), 0),
    ],
    ids=range(15),
)
def test_a_reading_that_is_clearly_right_is_taken_quietly(data, ends, top):
    found = dialect_of(data)
    assert (found.ends, found.lines_above, found.warnings) == (ends, top, ())


@pytest.mark.parametrize(
    ("data", "option"),
    [
        (table("{i},{u},{v}"), 'src="_c1" dst="_c2"'),
        (table("160000000{w} {u} {v}"), 'src="_c1" dst="_c2"'),
        (table("{u},{v}", "0,1\n"), "header=True"),
        (b"0 1 1 0\n1 0 0 0\n1 0 0 1\n0 0 1 0\n", 'format="matrix"'),
    ],
    ids=range(4),
)
def test_a_doubtful_reading_is_kept_and_the_other_named(data, option):
    found = dialect_of(data)
    assert found.ends == (0, 1) and option in found.warnings[0]
    assert dialect_of(data, src="_c0", dst="_c1", header=False).warnings == ()


def test_a_reading_that_cannot_be_right_is_refused_with_the_option():
    with pytest.raises(bis.BisError, match='src="Gene A" dst="Gene B"'):
        dialect_of(table("{u},{v},{u},{v}", "Gene A,Gene B,Symbol A,Symbol B\n"))


@pytest.mark.parametrize("n", [3, 6, 40, 3000])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_plain_graphs_are_read_as_they_are_without_a_word(n, delimiter):
    draw = random.Random(n).randrange
    graphs = {
        "path": lambda i: (i, i + 1),
        "path from 1": lambda i: (i + 1, i + 2),
        "cycle": lambda i: (i, (i + 1) % n),
        "star": lambda i: (0, i + 1),
        "leaves first": lambda i: (i + 1, 0),
        "bipartite": lambda i: (f"u{draw(n)}", f"m{draw(9)}"),
        "random": lambda i: (draw(n) + 2, draw(n) + 2),
    }
    for name, edge in graphs.items():
        for extra in (
            lambda i: (),
            lambda i: (1,),
            lambda i: (f"{i}.5",),
            lambda i: (draw(5) + 1, 10**9 + i),
        ):
            text = "".join(delimiter.join(map(str, (*edge(i), *extra(i)))) + "\n" for i in range(n))
            found = dialect_of(text.encode())
            assert (found.format, found.ends, found.lines_above, found.warnings) == (
                "csv",
                (0, 1),
                0,
                (),
            ), name


@pytest.mark.parametrize(("vertices", "count"), [(9, 30), (200, 900), (100_000, 20_000)])
@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("prefix", ["", "v"])
def test_a_column_of_layers_before_the_ends_gets_a_warning(vertices, count, is_sorted, prefix):
    draw = random.Random(count).randrange
    rows = [(draw(3) + 1, draw(vertices), draw(vertices)) for _ in range(count)]
    rows = sorted(rows) if is_sorted else rows
    text = "".join(f"{layer} {prefix}{u} {prefix}{v} 1\n" for layer, u, v in rows)
    assert 'src="_c1" dst="_c2"' in dialect_of(text.encode()).warnings[0]


def test_a_sorted_list_with_few_sources_and_integer_weights_gets_no_warning():
    draw = random.Random(0).randrange
    text = "".join(f"{u} {v} {draw(40)}\n" for u in range(3) for v in range(u, 40, u + 1))
    assert dialect_of(text.encode()).warnings == ()


@pytest.mark.parametrize(
    ("header", "missing"),
    [("target,weight", "source"), ("Score,To", "source"), ("source_id,weight", "destination")],
)
def test_one_end_beside_an_attribute_is_refused(header, missing):
    with pytest.raises(bis.BisError, match=f"have no {missing}"):
        dialect_of(table("{u},{v}", header + "\n"))
    with pytest.raises(bis.BisError, match=f"have no {missing}"):
        dialect_of(table("{u},{v},{i}", header + ",day\n"))
    assert dialect_of(table("{u},{v}", "drug,target\n")).ends == (0, 1)


@pytest.mark.parametrize("mark", ["// ", "//", "; ", "!", "* ", "-- ", "@ ", "// a graph\n// "])
@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
def test_a_header_keeps_its_names_behind_any_mark(mark, delimiter):
    header = mark + delimiter.join(["weight", "target", "source"]) + "\n"
    dialect = dialect_of(table(delimiter.join(["{w}", "{u}", "{v}"]), header))
    assert (dialect.names, dialect.ends) == (("weight", "target", "source"), (2, 1))
    assert dialect.lines_above == header.count("\n")


@pytest.mark.parametrize("target", ["read", "contig"])
def test_names_that_are_each_followed_by_a_number_are_among_the_advice(target):
    data = table("read{u}\t{u}00\t1{i}\t9{w}\t+\t" + target + "{v}\t{v}00\t5{w}")
    assert 'set src="_c0" dst="_c5"' in dialect_of(data).warnings[0]
