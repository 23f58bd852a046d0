"""A program written against a release keeps working: names, arguments, defaults and flags."""

import json

import pytest

import spark_bis as bis
from tests.interface import flags, names
from tests.places import GOLDEN, ROOT

RELEASED = json.loads((GOLDEN / "interface-1.json").read_text())
NAMES, FLAGS = names(), flags()


@pytest.mark.parametrize("name", [name for name in RELEASED if " " not in name])
def test_a_released_name_takes_the_same_arguments(name):
    old, new = RELEASED[name], NAMES[name]
    assert (old is None) == (new is None)
    assert [argument for argument in new or () if argument in old] == (old or [])
    added = [argument for argument in new or () if argument not in old]
    assert [a for a in added if a[1] != "KEYWORD_ONLY" or len(a) < 3] == []


def test_every_released_flag_means_the_same_and_no_new_one_is_required():
    for flag, old in ((flag, old) for flag, old in RELEASED.items() if " " in flag):
        new = FLAGS[flag]
        assert set(old["choices"]) <= set(new["choices"]), flag
        assert {**new, "choices": None} == {**old, "choices": None}, flag
    commands = {flag.split()[0] for flag in RELEASED if " " in flag}
    added = [flag for flag in FLAGS.keys() - RELEASED.keys() if flag.split()[0] in commands]
    assert [flag for flag in added if FLAGS[flag]["required"]] == []


def test_the_released_jobs_and_exceptions_stay():
    jobs = {"compare", "components", "evaluate", "partition", "plan", "stream"}
    assert jobs <= {file.stem for file in (ROOT / "jobs").iterdir()}
    assert issubclass(bis.BisError, ValueError) and issubclass(bis.BisWarning, UserWarning)
