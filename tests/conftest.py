import tarfile

import pytest

from tests.places import GOLDEN


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """Plans and layouts as each format version wrote them, for every later release to open."""
    folder = tmp_path_factory.mktemp("golden")
    safely = {"filter": "data"} if hasattr(tarfile, "data_filter") else {}
    for file in GOLDEN.glob("version-*.tar.gz"):
        with tarfile.open(file) as archive:
            archive.extractall(folder, **safely)
    return folder
