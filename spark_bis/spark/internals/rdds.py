"""Hold a DataFrame's rows in a shuffle, in the cache or in files, through the RDD behind it."""

from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from spark_bis.spark.internals.fallback import if_possible
from spark_bis.spark.internals.frames import frame_of, without_plan
from spark_bis.spark.internals.jvm import jvm_of
from spark_bis.spark.settings import get_setting


class RowRdd:
    """The RDD of a DataFrame's rows on classic Spark. Each method's result has no query plan."""

    def __init__(self, frame: DataFrame) -> None:
        self._spark = frame.sparkSession
        self._first_id = _next_rdd_id(self._spark)
        self._schema = frame._jdf.schema()
        self._rdd = frame._jdf.toDF().javaRDD().rdd()

    def as_frame(self) -> DataFrame:
        """Return a DataFrame that scans this RDD."""
        rdd = without_plan(self._spark, self._rdd)
        return DataFrame(self._spark._jsparkSession.createDataFrame(rdd, self._schema), self._spark)

    def input_shuffles(self) -> list[int]:
        """Return the ids of the shuffles that were planned for this RDD alone."""
        with if_possible():
            return _shuffles_behind(self._rdd, self._first_id)
        return []

    def persist_on_disk(self, copies: int) -> None:
        """Cache the rows on the executors' disks, which leaves the heap to the tasks."""
        context: Any = self._spark.sparkContext
        level = StorageLevel(True, False, False, False, copies)
        self._rdd.persist(context._getJavaStorageLevel(level))

    def unpersist(self) -> None:
        """Free the cache."""
        self._rdd.unpersist(True)

    def cut_lineage(self) -> None:
        """Make the cached rows a local checkpoint, which Spark never recomputes."""
        self._rdd.localCheckpoint()

    def compute(self) -> None:
        """Run a job that computes all rows."""
        self._rdd.count()

    def path_in(self, folder: str) -> str:
        """Return the path at which Spark's cleaner looks for this RDD's files."""
        return f"{folder}/rdd-{self._rdd.id()}"

    def move_to_files(self, path: str) -> None:
        """Write the rows into a new folder, and read them from there from now on.

        This is `RDD.checkpoint`, without its second job and without a global setting.
        """
        jvm = jvm_of(self._spark)
        self._file_id = self._rdd.id()
        writer = jvm.org.apache.spark.rdd.ReliableCheckpointRDD
        self._rdd = writer.writeRDDToCheckpointDirectory(
            self._rdd, path, -1, self._rdd.elementClassTag()
        )

    def delete_files_when_unused(self) -> None:
        """Have Spark delete files in its checkpoint directory once nothing refers to this RDD."""
        with if_possible():
            cleaner = self._spark.sparkContext._jsc.sc().cleaner()
            if cleaner.isDefined():
                cleaner.get().registerRDDCheckpointDataForCleanup(self._rdd, self._file_id)


def behind_shuffle(shuffled: DataFrame) -> tuple[DataFrame, list[int]]:
    """Return a frame that reads a repartitioned frame's shuffle files, and the shuffles' ids.

    The first id is that of the last shuffle. The others are its inputs.
    """
    spark = shuffled.sparkSession
    first_id = _next_rdd_id(spark)
    rdd = shuffled._jdf.queryExecution().toRdd()
    frame = frame_of(spark, without_plan(spark, rdd), shuffled._jdf.schema())
    return frame, _shuffles_behind(rdd, first_id)


def drop_shuffles(spark: SparkSession, shuffle_ids: list[int]) -> None:
    """Delete shuffle files now. Spark writes them again if it has to recompute from them."""
    with if_possible():
        cleaner = spark.sparkContext._jsc.sc().cleaner()
        for shuffle_id in shuffle_ids if cleaner.isDefined() else ():
            cleaner.get().doCleanupShuffle(shuffle_id, False)


def yarn_staging_folder(spark: SparkSession) -> str | None:
    """Return the application's folder on YARN, which Spark deletes when the application ends."""
    if get_setting(spark, "spark.master") != "yarn":
        return None
    with if_possible():
        hadoop = jvm_of(spark).org.apache.hadoop
        conf = spark.sparkContext._jsc.hadoopConfiguration()
        if base := get_setting(spark, "spark.yarn.stagingDir"):
            user = hadoop.security.UserGroupInformation.getCurrentUser().getShortUserName()
            home = hadoop.fs.Path(base, user)
        else:
            home = hadoop.fs.FileSystem.get(conf).getHomeDirectory()
        folder = hadoop.fs.Path(home, f".sparkStaging/{spark.sparkContext.applicationId}")
        file_system = folder.getFileSystem(conf)
        if file_system.exists(folder):
            return str(file_system.makeQualified(folder).toString())
    return None


def _next_rdd_id(spark: SparkSession) -> int:
    return int(spark.sparkContext._jsc.emptyRDD().id())


def _shuffles_behind(rdd: Any, first_id: int) -> list[int]:
    """List the shuffles that feed an RDD through RDDs that are new and not cached."""
    shuffle_ids: list[int] = []
    waiting = [rdd]
    seen = set()
    while waiting:
        dependencies = waiting.pop().dependencies()
        for i in range(dependencies.size()):
            dependency = dependencies.apply(i)
            parent = dependency.rdd()
            parent_id = parent.id()
            if parent_id < first_id or parent_id in seen:
                continue
            seen.add(parent_id)
            if dependency.getClass().getSimpleName() == "ShuffleDependency":
                shuffle_ids.append(dependency.shuffleId())
            if not parent.getStorageLevel().isValid():
                waiting.append(parent)
    return shuffle_ids
