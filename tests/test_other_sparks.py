from tests.other_sparks import BEGINNINGS_BY_MARKER
from tests.places import ROOT


def test_every_entry_names_a_test_that_exists():
    for entry in set().union(*BEGINNINGS_BY_MARKER.values()):
        path, _, name = entry.partition("::")
        assert (ROOT / path).exists(), entry
        assert not name or f"def {name.partition('[')[0]}" in (ROOT / path).read_text(), entry
