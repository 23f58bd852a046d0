import tarfile

import pytest

from tests.places import GOLDEN


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """Plans and a layout as format version 1 wrote them. They must open in every later release."""
    folder = tmp_path_factory.mktemp("golden")
    with tarfile.open(GOLDEN / "version-1.tar.gz") as archive:
        archive.extractall(
            folder, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {})
        )
    return folder
