"""`compare`: score our strategies and the usual partitioners on a user's own graph."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.checks import check_choice
from spark_bis.engine.progress import Progress
from spark_bis.errors import BisError
from spark_bis.graphs.endpoints import Endpoints, endpoints_of
from spark_bis.graphs.frames import edges_of
from spark_bis.partitioning.fitting import fit_rule, log_progress, make_plan
from spark_bis.partitioning.metrics import Metrics, PartCounts, count_parts
from spark_bis.partitioning.options import StrategyName, SystemLike
from spark_bis.partitioning.origin import origin_of, read_edges_once
from spark_bis.partitioning.placement import part_column
from spark_bis.partitioning.strategies import STRATEGIES
from spark_bis.partitioning.strategies.tuning import Tuning
from spark_bis.plans.rule import Rule
from spark_bis.report.baselines import DBH, EXACT, GRAPHX, dbh_column, graphx_columns
from spark_bis.report.page import html_page, html_table
from spark_bis.report.scores import CURRENT, Score, recommend
from spark_bis.report.table import text_table
from spark_bis.spark.jobs import job_step, operation
from spark_bis.spark.scratch import ScratchFrame
from spark_bis.spark.storage import PathLike, path_text

if TYPE_CHECKING:
    from graphframes import GraphFrame


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`: exact figures for several partitioners on one graph.

    It prints as a table with an explanation of each column, in a terminal and in a notebook.
    """

    _scores: tuple[Score, ...]
    _id_columns: tuple[str, str]

    @property
    def metrics(self) -> dict[str, Metrics]:
        """The metrics of each partitioner, by its name."""
        return {score.name: score.metrics for score in self._scores}

    @property
    def fit_seconds(self) -> dict[str, float]:
        """The time that each of our strategies took to fit its plan in this run, by its name."""
        return {x.name: x.fit_seconds for x in self._scores if x.fit_seconds is not None}

    @property
    def recommended(self) -> str:
        """The name of the partitioner to use. A change is advised only if it saves 5%."""
        return recommend(self._scores).name

    @property
    def recommendation(self) -> str:
        """A few sentences that say which partitioner to use, and why."""
        return recommend(self._scores).advice

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as a dictionary that can be written as JSON.

        Returns
        -------
        dict
            `recommended`, `recommendation` and `strategies`. The last maps each partitioner's name
            to the fields of its `Metrics`, and to `ours`, `fit_seconds` (None unless it is ours)
            and `exact` (False if we imitate its method with another hash function).
        """
        strategies = {
            score.name: {
                **score.metrics.to_dict(),
                "exact": score.exact,
                "ours": score.is_ours,
                "fit_seconds": score.fit_seconds,
            }
            for score in self._scores
        }
        return {
            "strategies": strategies,
            "recommended": self.recommended,
            "recommendation": self.recommendation,
        }

    def save_report(self, path: PathLike, *, title: str = "edges") -> None:
        """Write the table and three charts as one HTML page that needs no other file.

        Parameters
        ----------
        path : str or Path
            A file on the driver's own disk. An existing file is replaced.
        title : str, default "edges"
            The page's heading, such as the name of the graph.

        Raises
        ------
        BisError
            If the file cannot be written.
        """
        page = html_page(self._scores, title, self._id_columns)
        try:
            Path(path_text(path)).write_text(page, encoding="utf-8", errors="replace")
        except OSError as error:
            raise BisError(f"cannot write {path}: {error.strerror}; choose another path") from None

    def __repr__(self) -> str:
        return text_table(self._scores)

    def _repr_html_(self) -> str:
        return html_table(self._scores)


@operation("compare", "scoring the strategies")
def compare(
    edges: "DataFrame | GraphFrame",
    k: int,
    *,
    strategies: StrategyName | Sequence[StrategyName] = ("balanced", "bisp", "dbisp"),
    src: str = "src",
    dst: str = "dst",
    seed: int = 0,
    system: SystemLike = None,
    drop_nulls: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Score our strategies beside GraphX's four strategies and degree-based hashing (DBH).

    Each of our strategies is fitted and timed, and one job then scores all partitioners. If the
    edges are already in k partitions, those are scored too, under the name "current".

    Parameters
    ----------
    edges : DataFrame or GraphFrame
        The edges. They are read several times, so cache them if they are costly to compute.
    k : int
        The number of parts, from 1 to 32,768.
    strategies : sequence of {"balanced", "bisp", "dbisp", "clustered", "refined"}
        Our strategies to score. The default leaves out "clustered" and "refined", which take much
        longer to fit.
    src, dst : str, default "src" and "dst"
        The columns that hold the two ids.
    seed : int, default 0
        The seed of our strategies' hash function.
    system : {"best", "paper"}, System or a family of sets, default "best"
        The system that says which parts a vertex may be copied to, as in `fit_plan`.
    drop_nulls : bool, default False
        Ignore the edges that have a null id. By default such an edge fails the job.
    progress : callable, optional
        Called with a line of text at each step. By default the lines are logged.

    Returns
    -------
    Comparison
        The metrics of each partitioner, the time of each fit, and a recommendation.

    Raises
    ------
    BisError
        If a strategy is unknown, a column is missing, or an id is null.

    Examples
    --------
    >>> edges = spark.range(900).selectExpr("id % 30 AS src", "id div 30 AS dst")
    >>> compare(edges, 7, strategies=["bisp"]).metrics["bisp"].max_replication
    3
    """
    unfitted_rule = make_plan(k, seed=seed, system=system)._rule
    names = [strategies] if isinstance(strategies, str) else list(strategies)
    if not names:
        raise BisError(f"strategies must name at least one of {', '.join(STRATEGIES)}")
    for name in names:
        check_choice("each of strategies", name, STRATEGIES)
    ends = endpoints_of(edges_of(edges), src, dst, drop_nulls)
    if ends.frame.isStreaming:
        raise BisError(
            "a streaming DataFrame cannot be measured; call compare on a batch of its edges"
        )
    tuning = Tuning(progress or log_progress)
    rules: dict[str, Rule] = {}
    fit_seconds: dict[str, float] = {}
    with read_edges_once(ends, origin_of(edges_of(edges))) as ends:
        for name in dict.fromkeys(names):
            start = time.perf_counter()
            with job_step(f"fitting {name}"):
                # A copy has no counts from an earlier fit, which would shorten this one.
                rules[name] = fit_rule(replace(ends), unfitted_rule, name, tuning)
            fit_seconds[name] = time.perf_counter() - start
        tuning.progress("scoring all strategies")
        all_counts = _count_all_partitioners(ends, k, rules)

    inexact = {DBH, *GRAPHX} - set(EXACT if ends.kind == "integer" else ())
    scores = [
        Score(
            name,
            counts.to_metrics(k),
            counts.vertex_histogram,
            exact=name not in inexact,
            rule=rules.get(name),
            fit_seconds=fit_seconds.get(name),
        )
        for name, counts in all_counts.items()
    ]
    return Comparison(tuple(scores), (ends.src_name, ends.dst_name))


def _count_all_partitioners(
    edges: Endpoints, k: int, rules: dict[str, Rule]
) -> dict[str, PartCounts]:
    """Count the parts under our rules and under the other partitioners, in one job."""
    scratch = ScratchFrame(edges.frame)
    # This must come before the joins below, which move the rows to other partitions. All partitions
    # beyond k are counted as one, since we only need to know that they exist.
    current = scratch.keep(F.least(F.spark_partition_id(), F.lit(k)))
    dbh = dbh_column(scratch, edges, k)
    ours = scratch.alongside(lambda rule: part_column(scratch, edges, rule), rules.values())
    columns = dict(zip(rules, ours, strict=True))
    columns |= graphx_columns(scratch, edges, k)
    columns |= {DBH: dbh, CURRENT: current}
    all_counts = count_parts(replace(edges, frame=scratch.frame), list(columns.values()))
    counts = dict(zip(columns, all_counts, strict=True))
    if counts[CURRENT].parts_in_use != k:
        del counts[CURRENT]
    return counts
