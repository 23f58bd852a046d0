"""Tables of integers as constants in a query."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bis.systems.system import Ints

_SHOWN_ENTRIES = 64


class Tables:
    """Looks entries up, and builds each distinct table once."""

    def __init__(self) -> None:
        self._built: dict[bytes, Column] = {}

    def lookup(self, table: Ints, index: Column) -> Column:
        """Return the table's entry as a long, at an index that is valid for every row."""
        content = table.tobytes()
        if content not in self._built:
            self._built[content] = F.expr(table_sql(table))
        entry = self._built[content][index]
        return entry if _entry_type(table) == "bigint" else entry.cast("long")


def _entry_type(table: Ints) -> str:
    largest = max(int(table.max()), -int(table.min()))
    return "smallint" if largest < 2**15 else "int" if largest < 2**31 else "bigint"


def table_sql(table: Ints) -> str:
    """Return a table as one constant; `lit` would make a node of every entry."""
    entries = ",".join(map(str, table.tolist()))
    array = f"cast(split('{entries}', ',') AS array<{_entry_type(table)}>)"
    if len(table) <= _SHOWN_ENTRIES:
        return array
    # Inside a subquery the entries stay out of explain output, the UI and event logs.
    return f"(SELECT entries FROM VALUES ({array}) AS bis_table(entries))"
