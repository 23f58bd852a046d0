"""The run plan for each kind of graph, cluster and request."""

import re
from dataclasses import replace

import pytest

from spark_bis import BisError
from spark_bis.engine.api import MemoryRates, Needs
from spark_bis.engine.cluster import parse_task_memory
from spark_bis.engine.local.memory_limits import cgroup_limit
from spark_bis.engine.planning.inputs import Cluster, ExecutorMemory, GraphSize, Limits, Request
from spark_bis.engine.planning.memory import MIB, PYTHON_MEMORY
from spark_bis.engine.planning.planner import plan_run
from spark_bis.engine.runners.network_settings import NetworkSettings
from spark_bis.spark.settings import get_number, parse_bytes

NEEDS = Needs(MemoryRates(48, 160))
TINY = GraphSize(100)
MEDIUM = GraphSize(10_000_000, 1_000_000)
LARGE = GraphSize(100_000_000, 5_000_000)
LAPTOP = Cluster(8, 8, 8, ExecutorMemory(outside_heap=16_000 * MIB), is_local=True)
FIXED = Cluster(16, 16, 4)
SMALL = Cluster(2, 2)
IDLE = Cluster(0, 64, 4, has_dynamic_allocation=True)
CONNECT = replace(FIXED, is_connect=True)
EMR = Cluster(4, 4, 2, ExecutorMemory(4096 * MIB, 768 * MIB), has_dynamic_allocation=True)
SCAN = Request(strategy="balanced", is_plain_scan=True)
JOIN = Request(strategy="balanced")
LAYOUT = Request("layout", 200, strategy="bisp")
FIT = Request(k=64, groups_by_vertex=True, has_indivisible_parts=True, may_fill_machine=True)
FITTED = Request("layout", 200, strategy="refined", is_hashed=False)


def with_k(k, **changes):
    return replace(JOIN, k=k, k_is_explicit=True, **changes)


def plan(size, cluster, request, needs=NEEDS, **limits):
    return plan_run(size, cluster, request, needs, Limits(**limits))


CASES = {
    "tiny": (TINY, FIXED, SCAN, "one_task 1 1 None in place"),
    "empty": (GraphSize(0), FIXED, SCAN, "one_task 1 1 None by edge hash"),
    "fits one task": (MEDIUM, FIXED, SCAN, "one_task 1 1 None by edge hash"),
    "local cores": (MEDIUM, LAPTOP, SCAN, "resident 4 4 None in place"),
    "local cores after a join": (MEDIUM, LAPTOP, JOIN, "resident 4 4 None by edge hash"),
    "kept on a laptop": (
        MEDIUM,
        LAPTOP,
        replace(SCAN, is_kept=True),
        "one_task 1 1 None by edge hash",
    ),
    "a plan for the workers": (LARGE, FIXED, SCAN, "resident 16 16 balanced by part"),
    "beyond the slots": (LARGE, SMALL, SCAN, "shuffle 10 10 balanced by part"),
    "idle cluster": (LARGE, IDLE, SCAN, "resident 8 8 balanced by part"),
    "slots that exist": (LARGE, replace(IDLE, slots=8), SCAN, "resident 8 8 balanced by part"),
    "idle cluster and k": (TINY, IDLE, with_k(8), "resident 2 8 None by edge hash"),
    "explicit k": (TINY, FIXED, with_k(8), "resident 8 8 balanced by part"),
    "parts that just fit": (
        GraphSize(3000),
        FIXED,
        with_k(3, task_memory=50_000),
        "resident 3 3 None by edge hash",
    ),
    "k of one": (MEDIUM, LAPTOP, with_k(1), "one_task 1 1 None by edge hash"),
    "forced shuffle": (
        TINY,
        SMALL,
        replace(SCAN, runner="shuffle"),
        "shuffle 2 2 None by edge hash",
    ),
    "forced on one part": (TINY, SMALL, with_k(1, runner="resident"), "resident 1 1 None in place"),
    "connect": (LARGE, CONNECT, JOIN, "resident 16 16 balanced by part"),
    "dynamic connect": (
        LARGE,
        replace(CONNECT, has_dynamic_allocation=True),
        JOIN,
        "shuffle 16 16 balanced by part",
    ),
    "no pyzmq, and it fits": (
        TINY,
        replace(FIXED, has_zmq=False),
        with_k(8),
        "one_task 1 8 None in place",
    ),
    "hashed layout": (LARGE, FIXED, LAYOUT, "resident 16 16 bisp by part"),
    "hashed layout by shuffle": (LARGE, SMALL, LAYOUT, "shuffle 10 10 bisp by part"),
    "hashed layout of W parts": (
        LARGE,
        FIXED,
        replace(LAYOUT, k=16),
        "resident 16 16 bisp in place",
    ),
    "hashed layout, few workers": (MEDIUM, LAPTOP, LAYOUT, "resident 4 200 bisp in place"),
    "hashed layout of too few parts": (
        LARGE,
        FIXED,
        replace(LAYOUT, k=2),
        "resident 16 16 bisp by part",
    ),
    "fitted layout": (LARGE, FIXED, FITTED, "resident 16 200 refined by part"),
    "layout and vertices": (
        TINY,
        FIXED,
        replace(LAYOUT, has_extra_vertices=True),
        "one_task 1 200 bisp by part",
    ),
    "vertex rows": (
        MEDIUM,
        LAPTOP,
        replace(SCAN, has_vertex_rows=True),
        "resident 4 4 None by edge hash",
    ),
    "fit": (MEDIUM, FIXED, FIT, "resident 16 64 None by part"),
    "fit without pyzmq": (
        MEDIUM,
        replace(FIXED, has_zmq=False),
        FIT,
        "one_task 1 64 None by part",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_plan(case):
    *inputs, expected = CASES[case]
    found = plan(*inputs)
    assert f"{found.runner} {found.workers} {found.k} {found.strategy} {found.loading}" == expected
    assert found.warning is None


SPILLING = replace(NEEDS, spills=True)
HUGE = GraphSize(2_000_000_000, 100_000_000)


@pytest.mark.parametrize(
    ("cluster", "asked", "expected"),
    [
        (SMALL, SCAN, "resident 2 2"),
        (FIXED, SCAN, "resident 16 16"),
        (Cluster(400, 400, 4), SCAN, "resident 400 400"),
        (Cluster(1, 1), SCAN, "one_task 1 1"),
        (IDLE, SCAN, "resident 64 64"),
        (replace(IDLE, max_slots=32_768), replace(SCAN, task_memory=64 * MIB), "resident 256 256"),
        (FIXED, replace(SCAN, runner="shuffle"), "shuffle 16 16"),
        (replace(FIXED, has_zmq=False), SCAN, "shuffle 16 16"),
        (FIXED, with_k(2), "resident 2 2"),
        (FIXED, replace(FITTED, k=3), "resident 3 3"),
        (FIXED, replace(LAYOUT, k=2), "resident 16 16"),
    ],
)
def test_a_program_that_spills_gets_one_worker_for_each_slot(cluster, asked, expected):
    found = plan(
        HUGE, cluster, replace(asked, task_memory=asked.task_memory or 224 * MIB), SPILLING
    )
    assert f"{found.runner} {found.workers} {found.k}" == expected
    assert 16 * HUGE.edges <= found.spill_bytes * found.workers <= 128 * HUGE.edges
    assert found.warning is None


def test_a_graph_that_fits_is_planned_as_if_it_could_not_spill():
    for size in (TINY, MEDIUM, LARGE):
        assert plan(size, FIXED, SCAN, SPILLING) == plan(size, FIXED, SCAN)


def test_a_hopeless_graph_in_memory_is_refused_with_a_cluster_that_would_do():
    size = GraphSize(10_000_000_000, 500_000_000)
    with pytest.raises(BisError, match="keeps the graph in memory") as refusal:
        plan(size, EMR, SCAN)
    slots, overhead = re.search(r"with ([\d,]+) slots.*Overhead=(\w+)", str(refusal.value)).groups()
    slots = int(slots.replace(",", ""))
    memory = replace(EMR.memory, outside_heap=parse_bytes(overhead))
    assert (
        plan(size, replace(EMR, slots=slots, max_slots=slots, memory=memory), SCAN).runner
        == "resident"
    )


def test_a_program_that_regroups_the_edges_gets_no_plan():
    found = plan(LARGE, FIXED, JOIN, replace(NEEDS, gains_from_partitioning=False))
    assert (found.strategy, found.loading) == (None, "by edge hash")


def test_a_k_that_wastes_the_bound_is_warned_of():
    assert "k=80 is more than the 16 workers" in plan(LARGE, FIXED, with_k(80)).warning


def test_fewer_slots_mean_fewer_workers_or_the_shuffle_and_the_reason_says_why():
    why = {"why_most_slots": "only a few tasks got a slot"}
    assert plan(LARGE, FIXED, SCAN, most_slots=9, **why).workers == 9
    for size, runner in ((LARGE, "shuffle"), (TINY, "one_task")):
        found = plan(size, FIXED, with_k(16), most_slots=1, **why)
        assert found.runner == runner and "only a few tasks got a slot" in found.reason


def test_workers_that_cannot_reach_the_driver_use_a_barrier_where_spark_allows_one():
    assert not plan(LARGE, FIXED, SCAN).uses_barrier
    assert plan(LARGE, FIXED, SCAN, driver_is_reachable=False).uses_barrier
    assert plan(LARGE, IDLE, SCAN, driver_is_reachable=False).runner == "shuffle"


def test_the_container_sets_the_memory_and_the_advised_setting_allows_resident_workers():
    size = GraphSize(30_000_000, 3_000_000)
    found = plan(size, EMR, SCAN)
    assert (found.runner, found.task_memory) == ("shuffle", 384 * MIB - PYTHON_MEMORY)
    overhead = parse_bytes(
        re.search(r"--conf spark.executor.memoryOverhead=(\w+)", found.reason)[1]
    )
    larger = replace(EMR, memory=replace(EMR.memory, outside_heap=overhead))
    assert plan(size, larger, SCAN).runner == "resident"


def test_a_limit_on_address_space_allows_for_the_libraries():
    cluster = replace(FIXED, memory=ExecutorMemory(address_space=1024 * MIB))
    assert plan(TINY, cluster, SCAN).task_memory <= (1024 - 750) * MIB


def test_a_part_that_fits_no_task_is_refused_with_a_fix_that_works():
    with pytest.raises(BisError, match=r"at k=2 a part needs .* leave k out") as refusal:
        plan(LARGE, FIXED, with_k(2, task_memory=1024 * MIB))
    memory = parse_task_memory(re.search(r'task_memory="(\w+)"', str(refusal.value))[1])
    assert plan(LARGE, FIXED, with_k(2, task_memory=memory)).workers == 2


@pytest.mark.parametrize("request_", [with_k(1), with_k(2), replace(FITTED, k=2)])
def test_too_few_parts_for_the_clusters_own_memory_give_way_with_a_warning(request_):
    found = plan(LARGE, FIXED, request_)
    assert (found.workers, found.k, found.loading) == (16, 16, "by part")
    assert "divided into 16 new parts" in found.warning


def test_the_shuffle_runner_takes_more_workers_for_its_copies_of_the_state():
    needs = replace(NEEDS, memory_by_shuffle=MemoryRates(96, 320))
    assert plan(LARGE, SMALL, SCAN, needs).workers > 1.5 * plan(LARGE, SMALL, SCAN).workers


def test_forced_resident_workers_that_cannot_be_had_are_refused():
    with pytest.raises(BisError, match=r'runner="resident" cannot run: .* has 2 slots'):
        plan(LARGE, SMALL, replace(SCAN, runner="resident"))


class Session:
    """Only the settings of a session."""

    def __init__(self, **settings):
        self.conf = {f"spark.{key.replace('_', '.')}": value for key, value in settings.items()}


def test_settings_are_read_as_spark_reads_them():
    assert get_number(Session(task_cpus="0.5"), "spark.task.cpus") == 0.5
    assert NetworkSettings.of(Session(locality_wait="9000")).start_timeout == 57
    assert NetworkSettings.of(Session(bis_silenceTimeout="2min")).silence_timeout == 120
    with pytest.raises(BisError, match=r"spark\.bis\.startTimeout must be a time"):
        NetworkSettings.of(Session(bis_startTimeout="soon"))


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/pod/task", {"pod/task/memory.max": "max", "pod/memory.max": "700"}, 700),
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": "500"}, 500),
        ("4:memory:/", {"memory/memory.limit_in_bytes": "9223372036854771712"}, None),
    ],
)
def test_a_cgroups_limit_is_found(tmp_path, membership, files, limit):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limit(tmp_path, tmp_path / "membership") == limit


@pytest.mark.parametrize(
    ("slots", "asked", "expected"),
    [
        (2, SCAN, ("one_task", 1)),
        (2, with_k(32), ("one_task", 1)),
        (8, with_k(2), ("one_task", 1)),
        (8, SCAN, ("resident", 4)),
        (2, replace(SCAN, runner="shuffle"), ("shuffle", 4)),
    ],
)
def test_a_graph_that_fits_one_worker_is_not_given_to_a_few_that_it_would_not_fit(
    slots, asked, expected
):
    needs = Needs(MemoryRates(200, 200), memory_alone=MemoryRates(80, 160))
    laptop = replace(LAPTOP, slots=slots, max_slots=slots)
    found = plan(MEDIUM, laptop, asked, needs)
    assert (found.runner, found.workers) == expected
