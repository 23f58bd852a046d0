"""Run a fit on workers in this process, without Spark."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

import spark_bis as bis
from spark_bis.engine.api import run_in_process, run_to_end
from spark_bis.partitioning.strategies.fit_runner.running import add_table
from spark_bis.plans.arithmetic import ARRAYS
from spark_bis.plans.dealing import bucket_count, deal_anchors, deal_labels
from spark_bis.plans.hashing import hash_pair
from spark_bis.plans.labelings import ByBucket
from tests.engine.simulation import replayed, workers_of


def balanced_rule(pairs, k, heavy=(), system=None):
    """Return a rule like the one that `balanced` would fit, with the given heavy vertices."""
    rule = bis.make_plan(k, system=system)._rule
    buckets = bucket_count(k)
    light_ends = pairs[~np.isin(pairs, heavy)]
    bucket_of_end = rule.draws.bucket(ARRAYS, hash_pair(0, light_ends), buckets)
    volumes = np.bincount(bucket_of_end, minlength=buckets)
    labels = deal_labels(rule.draws.meeting, volumes, 0)
    anchors = deal_anchors(rule.system, labels, volumes, np.zeros(k, int)) if len(heavy) else ()
    return replace(rule, heavy=tuple(heavy), labeling=ByBucket(labels, anchors), id_kind="integer")


def run_fit(program, pairs, workers=1, *, replay=False, traffic=None, progress=lambda _: None):
    """Return the rule that a program fits, and its summary.

    With `replay`, the workers run as under the shuffle runner. Otherwise, the list `traffic`
    receives the bytes of each exchange.
    """
    both_ways = np.r_[pairs, pairs[:, ::-1]]
    team = workers_of(both_ways, workers, where=program.workers_of(both_ways[:, 0], workers))
    if replay:
        results, summary = replayed(program, team, [[]] * workers, progress)
    else:
        team[0].report_progress = progress
        states = [program.new_state() for _ in team]
        steps = [run_to_end(program, *pair) for pair in zip(team, states, strict=True)]
        results = run_in_process(steps, traffic)
        summary = program.summary(team[0], states[0])
    names = list(program.columns(summary))
    rows = pa.concat_tables(pa.table(program.to_arrow(columns), names) for columns in results)
    if summary["kept"] == "balanced":
        return program.rule, summary
    table = program.shape_of(summary).from_rows(rows)
    heavy = summary["heavy"].tolist() if "heavy" in summary else None
    return add_table(program.rule, table, summary, heavy), summary


def replicas_by_part(rows, k):
    """Count the distinct vertices in each part of some (source, target, part) rows."""
    replicas = {(vertex, part) for *ends, part in rows for vertex in ends}
    return np.bincount([part for _, part in replicas], minlength=k).tolist()
