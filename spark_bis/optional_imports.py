"""Imports of optional packages, whose errors say what to install."""

import importlib
import importlib.util
import re
import sys
import traceback
from typing import Any

from spark_bis.errors import BisError

_OUT_OF_MEMORY = re.compile(r"MemoryError|failed to map segment|[Cc]annot allocate memory")


def require(module: str, purpose: str, extra: str) -> Any:
    """Import a module that needs an optional package.

    Raise BisError if a package is missing, and name the `extra` that installs it. If a package is
    installed but cannot be loaded, report the real cause instead.
    """
    try:
        return importlib.import_module(module)
    except BisError:
        raise
    except Exception as error:
        if missing := _missing_package(error):
            raise BisError(
                f"{purpose} needs the package {missing}; install spark-bis with the extra [{extra}]"
            ) from None
        package = _package_being_imported(error) or module.partition(".")[0]
        if package == "spark_bis":  # A mistake in our own code keeps its stack trace.
            raise
        raise BisError(
            f"{purpose} needs the package {package}, which is installed but cannot be loaded: "
            + _explain_load_failure(error, package)
        ) from error


def _missing_package(error: Exception) -> str | None:
    """Return the package that the error is about, if that package is not installed at all."""
    if not (isinstance(error, ModuleNotFoundError) and error.name):
        return None
    package = error.name.partition(".")[0]
    is_installed = sys.modules.get(package) or importlib.util.find_spec(package)
    return None if is_installed else package


def _package_being_imported(error: Exception) -> str | None:
    """Return the outermost third-party package whose import was running when the error arose."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        package: str = frame.f_globals.get("__name__", "").partition(".")[0]
        if frame.f_code.co_name == "<module>" and package != "spark_bis":
            return package
    return None


def _explain_load_failure(error: BaseException, package: str) -> str:
    """Return the error's message, the messages of its causes, and what to do, on one line."""
    messages: list[str] = []
    cause: BaseException | None = error
    while cause is not None and len(messages) < 3:
        # NumPy and SciPy wrap the cause in many lines of general advice.
        text = " ".join(str(cause).split())[:300]
        messages.append(f"{type(cause).__name__}: {text}" if text else type(cause).__name__)
        cause = cause.__cause__ or cause.__context__
    explanation = ", caused by ".join(messages)
    if _OUT_OF_MEMORY.search(explanation):
        return (
            f"{explanation}; the process has too little memory or address space, so raise its "
            "limit (spark.executor.pyspark.memory on an executor, or ulimit -v)"
        )
    if "numpy" in explanation.lower() and package != "numpy":
        numpy_version = getattr(sys.modules.get("numpy"), "__version__", "")
        numpy = f"NumPy {numpy_version}".rstrip()
        return f"{explanation}; install a version of {package} that supports your {numpy}"
    return f"{explanation}; reinstall {package}"


class _LazyModule:
    def __init__(self, module: str, purpose: str, extra: str) -> None:
        self._requirement = (module, purpose, extra)

    def __getattr__(self, name: str) -> Any:
        # pickle and doctest look for special attributes, which must not trigger the import.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(require(*self._requirement), name)


def lazily(module: str, purpose: str, extra: str) -> Any:
    """Return a proxy for a module, which calls `require` when an attribute is first used."""
    return _LazyModule(module, purpose, extra)
