"""Run a planned query again on other input, without asking Spark to plan it again."""

from typing import Any, NamedTuple

from pyspark.sql import DataFrame

from spark_bis.spark.internals.frames import frame_of
from spark_bis.spark.internals.jvm import java_class


class _Node(NamedTuple):
    """A node of a physical plan, with a Java array of its constructor's arguments."""

    plan: Any
    arguments: Any
    input_index: int


class PreparedShuffle:
    """The physical plan of a repartitioned frame whose last input is the scan of an RDD.

    The plan must not be adaptive. Callers use this class inside `if_possible`.
    """

    def __init__(self, shuffled: DataFrame) -> None:
        self._spark = shuffled.sparkSession
        self._schema = shuffled._jdf.schema()
        plans = [shuffled._jdf.queryExecution().executedPlan()]
        while not plans[-1].children().isEmpty():
            plans.append(plans[-1].children().last())
        inputs = [*plans[1:], plans[-1].rdd()]
        self._nodes = list(map(self._take_apart, plans, inputs))

    def run_on(self, scan: DataFrame) -> tuple[DataFrame, int]:
        """Return the shuffled rows for a frame that scans another RDD, and the shuffle's id."""
        rebuilt = scan._jdf.queryExecution().analyzed().rdd()
        for node in reversed(self._nodes):
            node.arguments[node.input_index] = rebuilt
            rebuilt = node.plan.makeCopy(node.arguments)
        rows = frame_of(self._spark, rebuilt.execute(), self._schema)
        return rows, rebuilt.shuffleDependency().shuffleId()

    def _take_apart(self, plan: Any, its_input: Any) -> _Node:
        gateway: Any = self._spark.sparkContext._gateway
        arguments = gateway.new_array(
            java_class(self._spark, "java.lang.Object"), plan.productArity()
        )
        values = [plan.productElement(i) for i in range(len(arguments))]
        for i, value in enumerate(values):
            arguments[i] = value
        return _Node(plan, arguments, list(map(its_input.equals, values)).index(True))
