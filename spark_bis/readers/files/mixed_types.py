"""Read columnar files that give one column different types, which Spark refuses to merge."""

from collections import defaultdict
from collections.abc import Callable
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql.types import NumericType

from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import named
from spark_bis.spark.session import root_cause

_MAX_GROUPS = 200


def read_mixed(files: list[str], load: Callable[[list[str]], DataFrame], name: str) -> DataFrame:
    """Return the rows of all files, with numbers widened. `name` is the format's name.

    A column without any value has no say in the type, because its writer had to guess one.
    """
    groups: dict[str, list[str]] = defaultdict(list)
    pending = [sorted(files)]
    for _ in range(2 * _MAX_GROUPS):
        if not pending:
            break
        paths = pending.pop()
        try:
            groups[load(paths).schema.json()] += paths
        except Exception as error:
            if len(paths) == 1:
                cause = root_cause(error)[:400]
                message = f"cannot read {paths[0]} as {name}; is it complete? {cause}"
                raise BisError(message) from None
            pending += [paths[len(paths) // 2 :], paths[: len(paths) // 2]]
    if pending:
        raise BisError(
            f"too many of the files beside {files[0]} differ in their columns' types; write them "
            "again with one schema"
        )
    frames = {paths[0]: load(paths) for paths in groups.values()}
    columns = list(dict.fromkeys(column for frame in frames.values() for column in frame.columns))
    for column in columns:
        _settle_type(frames, column)
    rows = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames.values())
    present = {column.lower(): column for column in rows.columns}
    return rows.select([named(present.pop(x.lower())) for x in columns if x.lower() in present])


def _settle_type(frames: dict[str, DataFrame], column: str) -> None:
    """Drop a column where it is empty, and refuse it unless the other types are one or numbers."""
    types = {path: x.schema[column].dataType for path, x in frames.items() if column in x.columns}
    if len({data_type.simpleString() for data_type in types.values()}) == 1:
        return
    for path in list(types):
        if len(types) > 1 and frames[path].where(named(column).isNotNull()).isEmpty():
            frames[path] = frames[path].drop(named(column))
            del types[path]
    examples = {data_type.simpleString(): path for path, data_type in types.items()}
    if len(examples) > 1 and not all(isinstance(x, NumericType) for x in types.values()):
        found = " and ".join(f"{type_name} in {path}" for type_name, path in examples.items())
        raise BisError(f"column {column!r} is {found}; write the files again with one type")
