"""The user's settings do not change our results, and we do not change their settings."""

from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

import spark_bis as bis
from tests.algorithms import answers
from tests.algorithms.answers import keyed
from tests.oracle import configured, figures, holds_its_parts, placed, rows, skewed

PAIRS = skewed(200, 40).tolist()
NETWORK = answers.network([(u, v, 1) for u, v in PAIRS])
MOMENT = datetime(2020, 1, 2, 3, 4, 5, 678901)
# A row holds settings that do not mask each other, so that few runs try them all.
SETTINGS = {
    "files": {
        "mapreduce.output.basename": "data",
        "spark.sql.files.ignoreCorruptFiles": "true",
        "spark.sql.files.ignoreMissingFiles": "true",
        "spark.sql.files.maxRecordsPerFile": "30",
        "spark.sql.files.maxPartitionBytes": "700",
        "spark.sql.sources.partitionColumnTypeInference.enabled": "false",
        "spark.sql.sources.partitionOverwriteMode": "dynamic",
        "spark.sql.sources.bucketing.enabled": "false",
        "spark.sql.sources.default": "orc",
        "spark.sql.parquet.compression.codec": "gzip",
        "spark.sql.parquet.binaryAsString": "true",
        "spark.sql.parquet.writeLegacyFormat": "true",
        "parquet.summary.metadata.level": "ALL",
        "mapreduce.fileoutputcommitter.algorithm.version": "2",
        "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
        "spark.sql.execution.arrow.useLargeVarTypes": "true",
        "spark.sql.ansi.enabled": "false",
        "spark.sql.legacy.sizeOfNull": "true",
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.autoBroadcastJoinThreshold": "1g",
        "spark.sql.leafNodeDefaultParallelism": "5",
    },
    "language": {
        "spark.sql.caseSensitive": "true",
        "spark.sql.ansi.enabled": "true",
        "spark.sql.ansi.enforceReservedKeywords": "true",
        "spark.sql.ansi.doubleQuotedIdentifiers": "true",
        "spark.sql.parser.quotedRegexColumnNames": "true",
        "spark.sql.parser.escapedStringLiterals": "true",
        "spark.sql.retainGroupColumns": "false",
        "spark.sql.session.timeZone": "Asia/Kathmandu",
        "spark.sql.sources.useV1SourceList": "",
        "spark.sql.parquet.enableVectorizedReader": "false",
        "spark.sql.files.maxPartitionNum": "1",
        "spark.sql.execution.arrow.pyspark.enabled": "false",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "7",
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.join.preferSortMergeJoin": "false",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.adaptive.coalescePartitions.initialPartitionNum": "7",
        "spark.sql.adaptive.forceOptimizeSkewedJoin": "true",
        "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "1",
    },
}


def round_trip(spark, folder):
    folder.mkdir(exist_ok=True)
    (folder / "g.csv").write_text("src,dst,w\n" + "".join(f"{u},{v},1\n" for u, v in PAIRS))
    edges, path = bis.read_edges(spark, folder / "g.csv"), folder / "layout"
    bis.write_partitioned(edges.where("src < 5"), path, 3)
    metrics = bis.write_partitioned(edges.where("src >= 5"), path, append=True)
    back = bis.read_partitioned(spark, path)
    assert rows(back) == rows(edges) == sorted(((u, v, 1) for u, v in PAIRS), key=repr)
    assert holds_its_parts(back, back.plan)
    assert bis.evaluate(back).to_dict() == metrics.to_dict() == figures(placed(back.plan, PAIRS), 3)
    assert bis.evaluate(bis.repartition(edges.limit(0), back.plan)).edges == 0
    assert back.select(back.plan.udf()("src", "dst")).distinct().count() == 3
    with bis.pack(back) as graph:
        assert keyed(bis.connected_components(graph)) == answers.components(NETWORK)
        assert keyed(bis.page_rank(graph, iterations=1)) == pytest.approx(
            answers.ranks_after(NETWORK, 1)
        )
    assert keyed(bis.shortest_paths(edges, [0])) == answers.distances(NETWORK, [0])


@pytest.mark.parametrize("name", SETTINGS)
def test_no_setting_changes_a_result(spark, tmp_path, name):
    with configured(spark, SETTINGS[name]):
        round_trip(spark, tmp_path)


def test_two_threads_get_their_results_and_no_setting_is_ever_set(spark, tmp_path, monkeypatch):
    changes, real = [], type(spark.conf).set

    def spy(conf, key, value):
        real(conf, key, value)
        changes.append(spark.conf.get(key) == value)  # False in a copy of the session.

    before = rows(spark.sql("SET"))
    monkeypatch.setattr(type(spark.conf), "set", spy)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: round_trip(spark, tmp_path / name), "ab"))
    assert not any(changes)
    assert rows(spark.sql("SET")) == before


def test_timestamps_are_never_cut_short(spark, tmp_path, request):
    edges = spark.createDataFrame([(1, 2, MOMENT)], "src long, dst long, at timestamp")
    with configured(spark, {"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MILLIS"}):
        if request.config.getoption("--connect"):
            with pytest.raises(bis.BisError, match="TIMESTAMP_MICROS"):
                bis.write_partitioned(edges, tmp_path, bis.make_plan(1))
        else:
            bis.write_partitioned(edges, tmp_path, bis.make_plan(1))
            assert rows(bis.read_partitioned(spark, tmp_path)) == [(1, 2, MOMENT)]
