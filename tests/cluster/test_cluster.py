import json
import re
import shutil
import subprocess
from collections import Counter

import networkx as nx
import numpy as np
import pyarrow.parquet as pq
import pytest

import spark_bis as bis
from spark_bis.partitioning.strategies.fit_runner import running
from tests.algorithms import answers
from tests.oracle import frame, placed, planted
from tests.places import ROOT, jars

pytestmark = pytest.mark.cluster
PAIRS = np.r_[planted(), np.c_[np.full(900, -1), np.arange(900)], [[5000, 5001]]]
NETWORK = answers.network([(u, v, 1) for u, v in PAIRS.tolist()])
HUB = np.c_[np.full(20_000, -1), np.arange(20_000)]
FILES, PARTS = 100, 60  # Enough tasks for a stage to outlast the killing of a container.


@pytest.fixture(scope="module")
def source(cluster):
    return cluster.put_edges(PAIRS, 6)


@pytest.fixture(scope="module")
def package(cluster):
    shutil.make_archive(cluster.folder / "spark_bis", "zip", ROOT, "spark_bis")
    return "--py-files", cluster.put(cluster.folder / "spark_bis.zip")


@pytest.fixture(scope="module")
def with_jars(cluster):
    return "--jars", ",".join(map(cluster.put, jars()))


def assert_as_in_local_mode(cluster, output, plan, pairs):
    layout = cluster.get(output)
    assert bis.load_plan(layout) == plan
    stored = zip(*pq.read_table(layout).to_pydict().values(), strict=True)
    assert sorted(stored) == sorted(placed(plan, pairs))


def test_nothing_runs_as_root_or_listens_beyond_loopback_and_workers_lack_the_package(cluster):
    for name in cluster.ids:
        assert cluster.run(name, "id", "-u").stdout == "185\n"
        ports = cluster.inspect(name)["HostConfig"]["PortBindings"] or {}
        assert {bound["HostIp"] for each in ports.values() for bound in each} <= {"127.0.0.1"}
        importable = cluster.run(name, "python", "-c", "import spark_bis").returncode == 0
        assert importable == (name == "client")


@pytest.fixture(scope="module")
def client_job(cluster, source, package, with_jars, unpacked):
    """What on_client.py has found, and its log."""
    victim, killed = cluster.ids["worker-2"], []

    def watch(line):
        if ("growing clusters" in line and not killed) or "the results are ready" in line:
            killed.append(subprocess.run(["docker", "kill", victim], check=True))
            if len(killed) == 1:
                subprocess.run(["docker", "start", victim], check=True)

    arguments = "tests/cluster/on_client.py", source, cluster.put(unpacked / "balanced.json")
    try:
        out, log = cluster.submit(*arguments, flags=[*package, *with_jars], watch=watch)
    finally:
        subprocess.run(["docker", "start", victim], check=True)
    return json.loads(out.splitlines()[-1]), log


def test_a_large_plan_is_that_of_local_mode_after_a_loss_in_its_fit_and_one_after_it(
    spark, client_job, monkeypatch
):
    found, log = client_job
    assert re.search(r"(?s)2 resident workers.*Lost executor.*sweep 8.*are ready.*Lost exec", log)
    monkeypatch.setattr(running, "SINGLE_BLOCK_EDGES", 0)
    plan = bis.fit_plan(frame(spark, PAIRS), 12, strategy="refined", effort=1)
    assert sorted(map(tuple, found["large plan"])) == sorted(placed(plan, PAIRS))


def test_a_result_outlives_an_executor_that_never_comes_back(client_job):
    found, log = client_job
    assert re.search(r"(?s)the results are ready.*Lost executor", log)
    assert sorted(vertex for vertex, _ in found["ranks"]) == np.unique(PAIRS).tolist()
    assert round(np.mean([rank for _, rank in found["ranks"]]), 9) == 1
    assert dict(found["ranks"]) == pytest.approx(answers.ranks_after(NETWORK, 30))


def test_the_udf_and_the_graphx_strategy_work_across_executors(client_job, unpacked):
    found, _ = client_job
    expected = Counter(placed(bis.load_plan(unpacked / "balanced.json"), PAIRS))
    assert Counter(map(tuple, found["udf"])) == expected
    assert set(found["graphx"].split(",")) == {
        f"{u} {v} {n} {p}" for (u, v, p), n in expected.items()
    }


def test_the_graphframes_job_finds_components_under_string_ids(cluster, with_jars):
    names = np.char.add("v", PAIRS.astype(str))
    cluster.submit(
        "jobs/components.py", cluster.put_edges(names, 4), "/data/cc", "-k", "5", flags=with_jars
    )
    found = pq.read_table(cluster.get("/data/cc")).to_pandas().groupby("component").id
    expected = nx.connected_components(nx.Graph(names.tolist()))
    assert sorted(sorted(ids) for _, ids in found) == sorted(map(sorted, expected))


def test_losses_in_the_pre_pass_and_the_write_change_neither_the_plan_nor_a_row(spark, cluster):
    """The second loss also takes shuffle files, so Spark repeats tasks of the shuffle as well."""
    pairs = np.r_[np.random.default_rng(1).integers(50_000, size=(200_000, 2)), HUB]
    source = cluster.put_edges(pairs, FILES)
    # A stage is known by its kind and its number of tasks.
    stage_patterns = {
        "worker-2": rf"Submitting {FILES} missing tasks from ShuffleMapStage (\d+)",
        "worker-1": rf"Submitting {PARTS} missing tasks from ResultStage (\d+)",
    }
    hosts = {victim: cluster.address_of(victim) for victim in stage_patterns}
    stages, killed = {}, set()

    def watch(line):
        for victim, pattern in stage_patterns.items():
            if found := re.search(pattern, line):
                stages.setdefault(victim, found[1])
        for victim in stages.keys() - killed:
            # Once the victim has finished a task of the stage, so that its output is at stake too.
            done = rf"Finished task \S+ in stage {stages[victim]}\.0 .* on {hosts[victim]} "
            if re.search(done, line):
                killed.add(victim)
                subprocess.run(["docker", "kill", cluster.ids[victim]], check=True)
                subprocess.run(["docker", "start", cluster.ids[victim]], check=True)

    _, log = cluster.submit("jobs/partition.py", source, "/data/out", "-k", str(PARTS), watch=watch)
    for victim, host in hosts.items():
        # The victim started a task of its stage and never finished it.
        stage = rf"in stage {stages[victim]}\.0 \(TID (\d+)\)"
        started = set(re.findall(rf"Starting task \S+ {stage} \({host},", log))
        assert started - set(re.findall(rf"Finished task \S+ {stage}", log))
        assert re.search(rf"Lost executor \d+ on {host}", log)
    assert re.search(rf"(?s){stage_patterns['worker-1']}.*missing tasks from ShuffleMapStage", log)
    plan = bis.fit_plan(frame(spark, pairs), PARTS)
    assert plan.heavy == (-1,)
    assert_as_in_local_mode(cluster, "/data/out", plan, pairs)


def test_a_worker_killed_in_mid_run_changes_no_rank(cluster, source, package):
    victim, killed, rounds = cluster.ids["worker-2"], [], 2000

    def watch(line):
        if "round 3:" in line and not killed:
            killed.append(subprocess.run(["docker", "kill", victim], check=True))
            subprocess.run(["docker", "start", victim], check=True)

    arguments = [source, "/data/ranks", "-k", "6", "--iterations", str(rounds), "--verbose"]
    _, log = cluster.submit("jobs/pagerank.py", *arguments, flags=package, watch=watch)
    assert re.search(rf"(?s)on 2 resident workers.*round 3:.*Lost executor.*round {rounds}:", log)
    found = pq.read_table(cluster.get("/data/ranks")).to_pydict().values()
    assert dict(zip(*found, strict=True)) == pytest.approx(answers.ranks_after(NETWORK, rounds))
