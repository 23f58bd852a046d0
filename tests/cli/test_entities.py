"""The command `entities`, from a file of records or pairs to a file of entities."""

import csv
import json
import shlex
from collections import defaultdict
from pathlib import Path

import pytest

from spark_bis.cli.main import main
from spark_bis.cli.vertex_files import read_vertex_file
from spark_bis.readers.options import ReadOptions
from spark_bis.readers.records import read_records
from tests.oracle import rows

PEOPLE = """key,e.mail,name,zip,source
=a,ann@x.org,Ann,1.10,crm
b,ann@x.org,Anne,1.1,web
c,n/a,Ann,1.10,crm
d,n/a,Ann,1.1,
e,n/a,,1.1,
f,,,1.1,
"""


@pytest.fixture
def run(spark, tmp_path, monkeypatch, capsys):
    """Run the command on the shared session, and return its exit code and both its outputs."""
    monkeypatch.setattr("spark_bis.cli.context.own_session", lambda *_: spark)
    monkeypatch.chdir(tmp_path)
    Path("people.csv").write_text(PEOPLE)
    Path("pairs.csv").write_text("src,dst,score\n1,2,0.99\n2,3,0.95\n3,4,0.92\n3,5,0.1\n")
    return lambda line: (main(["entities", *shlex.split(line)]), *capsys.readouterr())


def members_in(folder):
    """Return the sorted records of each entity in a result that was written as CSV."""
    members = defaultdict(list)
    for file in Path(folder).glob("*.csv"):
        for row in csv.DictReader(file.read_text().splitlines()):
            members[row["entity"]].append(row["id"])
    return {entity: sorted(ids) for entity, ids in members.items()}


def test_records_become_entities_whose_ids_last(run):
    line = "people.csv monday.csv --id key --on e.mail name+zip --max-records 2 --json"
    code, out, err = run(line)
    assert code == 0 and "1 ids would run as formulas" in err
    monday, facts = members_in("monday.csv"), json.loads(out)
    assert sorted(monday.values()) == [["'=a", "b", "c"], ["d"], ["e"], ["f"]]
    largest = facts.pop("largest")
    assert [(row["size"], row["first_record"]) for row in largest[:2]] == [(3, "=a"), (1, "d")]
    assert facts == {
        "records": 6,
        "entities": 4,
        "new_entities": 4,
        "shared_values": [
            {"via": "e.mail", "value": ["n/a"], "records": 3, "links": False},
            {"via": "e.mail", "value": ["ann@x.org"], "records": 2, "links": True},
            {"via": "name+zip", "value": ["Ann", "1.10"], "records": 2, "links": True},
        ],
    }
    line = "people.csv tuesday.csv --id key --on e.mail --null n/a --previous monday.csv"
    _, out, err = run(f"{line} --where \"key not in ('b', 'f')\" --string-ids --threshold 1")
    tuesday = members_in("tuesday.csv")
    assert tuesday[largest[0]["entity"]] == ["'=a"]
    assert [ids for entity, ids in tuesday.items() if entity not in monday] == [["c"]]
    assert out.split()[:7] == ["records", "4", "entities", "4", "new", "entities", "1"]
    assert "--string-ids has no effect" in err and "--threshold has no effect" in err


def test_under_a_limit_the_first_column_of_on_is_merged_first(run):
    run("people.csv out.csv --id key --on name+zip e.mail --max-size 2 --null n/a --exact-ids")
    assert ["=a", "c"] in members_in("out.csv").values()
    run("people.csv apart.csv --id key --on name --unique source --exact-ids")
    assert ["=a", "d"] in members_in("apart.csv").values()


def test_scored_pairs_keep_the_users_own_numbers(run):
    Path("records.csv").write_text('id,Source\n1,crm\n2,""\n3,""\n4,crm\n6,web\n')
    Path("own.csv").write_text("id,entity\n1,1001\n4,1002\n")
    line = "pairs.csv out.csv --weight score --threshold 0.9 --unique source --vertices records.csv"
    facts = json.loads(run(f"{line} --previous own.csv --seed 1 --json")[1])
    members = members_in("out.csv")
    assert (members.pop("1001"), members.pop("1002")) == (["1", "2", "3"], ["4"])
    assert sorted(members.values()) == [["5"], ["6"]] and all(map(str.isdigit, members))
    assert facts["most_matched"][:2] == [{"id": 2, "pairs": 2}, {"id": 3, "pairs": 2}]


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("r.csv", '\ufeffid,x\r\n007,"a ""b"",\nc"\r\n', {}),
        ("r.tsv", 'id\tx\n007\t"a ""b"",\nc"\n', {}),
        ("r.txt", "id;x\n007;'a \"b\",\nc'\n", {"delimiter": ";", "quote": "'"}),
        ("r.csv", 'id;x\n007;"a ""b"",\nc"\n;\n', {}),
        ("r.csv", 'Customers of the north\n\nid, x,\r\n007, "a ""b"",\nc",\n  \n', {}),
        ("r.jsonl", '{"id": "007", "x": "a \\"b\\",\\nc"}\n', {}),
    ],
    ids=["csv", "tsv", "other", "semicolons", "untidy", "json"],
)
def test_records_in_text_are_read_as_they_are_written(spark, tmp_path, name, text, options):
    (tmp_path / name).write_bytes(text.encode())
    records, _ = read_records(spark, str(tmp_path / name), ReadOptions(**options))
    assert (records.columns, rows(records)) == (["id", "x"], [("007", 'a "b",\nc')])


def test_damaged_records_do_not_pass_in_silence(run):
    Path("shifted.csv").write_text("id,name,email,zip\n1,Lee, Ann,a@x.org,1\n")
    code, _, err = run("shifted.csv out --on email")
    assert code == 2 and "shifted.csv" in err and "does not have 4 fields" in err


@pytest.mark.parametrize(("encoding", "warns"), [("utf-8-sig", False), ("cp1252", True)])
def test_a_file_of_vertices_is_not_garbled_in_silence(spark, tmp_path, recwarn, encoding, warns):
    (path := tmp_path / "v.csv").write_bytes("id\r\nZoë\r\n".encode(encoding))
    found = read_vertex_file(spark, [str(path)], "--vertices", ["id"], "string", is_escaped=False)
    assert any("--vertices has characters" in str(x.message) for x in recwarn) == warns
    assert (rows(found) == [("Zoë",)]) != warns


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_records_keep_their_letters_and_their_columns_names(spark, tmp_path, encoding):
    (tmp_path / "r.csv").write_bytes("src,key,dst\nMüller,1,NA\nMöller,2,€\n".encode(encoding))
    options = ReadOptions(null="NA", encoding="cp1252" if encoding == "cp1252" else None)
    records, _ = read_records(spark, str(tmp_path / "r.csv"), options, "key")
    assert records.columns == ["src", "key", "dst"]
    assert rows(records) == [("Möller", "2", "€"), ("Müller", "1", None)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("people.csv out --on name", "there is no column 'id'; set --id to one of"),
        ("people.csv out --id key --on name+zap", "there is no column 'zap'"),
        ("people.csv out --id key --on name --max-records 0", "--max-records must be an integer"),
        ("people.csv out --on name --format gml", "--format must be one of csv, json"),
        ("absent out --on name", "no file, folder or table absent"),
        ("pairs.csv out --max-size 2", "name them with --weight"),
        ("pairs.csv out --weight score --unique source", "give their file with --vertices"),
        ("pairs.csv out --previous people.csv", "--previous needs a file with a column 'id'"),
        ("pairs.csv people.csv --previous people.csv --overwrite", "overlaps the input"),
    ],
)
def test_a_mistake_ends_with_one_message(run, line, message):
    code, out, err = run(line)
    (error,) = [text for text in err.splitlines() if not text.startswith("detected")]
    assert (code, out) == (2, "") and message in error
