import sys

import pytest

from spark_bis.checks import check_choice, check_option_names
from spark_bis.errors import BisError
from spark_bis.optional_imports import require


@pytest.mark.parametrize(
    ("value", "ending"),
    [
        ("refind", "got 'refind'; did you mean 'refined'?"),
        ("BISP", "got 'BISP'; did you mean 'bisp'?"),
        ("metis", "one of bisp, refined, got 'metis'"),
        (None, "one of bisp, refined, got None"),
    ],
)
def test_a_mistyped_choice_gets_a_suggestion_only_if_one_is_similar(value, ending):
    with pytest.raises(BisError) as caught:
        check_choice("strategy", value, ["bisp", "refined"])
    assert str(caught.value).endswith(ending)


def test_an_unknown_option_without_a_similar_one_lists_the_options():
    check_option_names(["seed"], ["strategy", "seed"], "fit_plan")
    with pytest.raises(TypeError, match=r"fit_plan\(\).*'colour'; its options are seed, strategy"):
        check_option_names(["seed", "colour"], ["strategy", "seed"], "fit_plan")


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that installs a package named `brittle` with the given source."""

    def write(source):
        (tmp_path / "brittle").mkdir()
        (tmp_path / "brittle" / "__init__.py").write_text(source)
        (tmp_path / "brittle" / "_native.so").write_text("not a shared library")
        monkeypatch.syspath_prepend(tmp_path)

    yield write
    sys.modules.pop("brittle", None)


@pytest.mark.parametrize("module", ["absent_package", "absent_package.compute", "brittle"])
def test_a_missing_package_names_the_extra(install, module):
    install("import absent_package")
    with pytest.raises(BisError, match=r"needs the package absent_package; .* extra \[udf\]"):
        require(module, "a UDF", "udf")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from . import _native", r"_native\.so.*; reinstall brittle"),
        ("import brittle.gone", "No module named 'brittle.gone'; reinstall brittle"),
        (
            "raise ImportError('libblas.so: failed to map segment', name='_fblas')",
            "failed to map segment.*spark.executor.pyspark.memory",
        ),
        ("raise MemoryError", "MemoryError; .*too little memory"),
        ("raise ValueError('numpy.dtype size changed')", "size changed; .* supports your NumPy"),
        (
            "try: open('/absent/lib.so')\nexcept OSError: raise OSError('no\\nlibrary')",
            "OSError: no library, caused by FileNotFoundError",
        ),
    ],
)
def test_a_package_that_cannot_load_reports_the_real_cause(install, source, expected):
    install(source)
    with pytest.raises(BisError, match=f"brittle, which is installed but cannot .*{expected}"):
        require("brittle", "an algorithm", "algorithms")


def test_a_broken_package_is_named_when_one_of_our_modules_imports_it(install, monkeypatch):
    install("raise ImportError('undefined symbol', name='_fblas')")
    folder = sys.path[0]
    with open(f"{folder}/kernels.py", "w") as file:
        file.write("import brittle")
    monkeypatch.setattr("spark_bis.__path__", [folder])
    with pytest.raises(BisError, match=r"package brittle, which is installed .*undefined symbol"):
        require("spark_bis.kernels", "an algorithm", "algorithms")
