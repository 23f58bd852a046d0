"""Communities by label propagation, as the LDBC Graphalytics benchmark defines it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame

from spark_bis.algorithms.inputs.ignored_options import ignore_direction
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, open_graph
from spark_bis.checks import check_int
from spark_bis.engine.api import (
    ADJACENCY_NEEDS,
    ID,
    NO_VALUES,
    Adjacency,
    Array,
    MemoryRates,
    Needs,
    Phase,
    Program,
    State,
    Worker,
    build_adjacency,
    factorize,
    numbered_edges,
    run_together,
    vertex_tables,
)
from spark_bis.optional_imports import lazily

if TYPE_CHECKING:
    from typing_extensions import Unpack

kernels = lazily("spark_bis.algorithms.label_propagation.kernels", "this algorithm", "algorithms")
LABEL_PROPAGATION_NEEDS = ADJACENCY_NEEDS
WEIGHTED_LABEL_PROPAGATION_NEEDS = replace(
    ADJACENCY_NEEDS, memory=MemoryRates(176, 176), memory_by_shuffle=MemoryRates(344, 528)
)


@with_graph_options
def label_propagation(
    graph: GraphLike, *, iterations: int = 5, **options: "Unpack[GraphOptions]"
) -> DataFrame:
    """Find communities by letting each vertex adopt the most common label among its neighbours.

    Each vertex starts with its own id as its label. In a round, all vertices at once take the label
    that is most common at the other ends of their incoming and outgoing edges, and the smallest
    label on a tie. A repeated edge counts each time, and a loop counts twice. With `weight`, an
    edge counts as much as its weight, and a vertex whose edges all weigh 0 keeps its label.

    Parameters
    ----------
    iterations : int, default 5
        The number of rounds. The run ends early if a round changes no label.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `label`, which is the id of some vertex.

    Examples
    --------
    >>> edges = spark.createDataFrame([(1, 2), (2, 3), (3, 1), (3, 4)], "src long, dst long")
    >>> sorted(map(tuple, label_propagation(edges).collect()))
    [(1, 1), (2, 1), (3, 1), (4, 1)]
    """
    rounds = check_int("iterations", iterations, 0, 10**6)
    ignore_direction("label_propagation", options)
    with open_graph("label_propagation", graph, options, compares_sums=True) as opened:
        opened.weight_scale.warn_unless_exact_as_longs()
        return opened.run(LabelPropagation(rounds, weighted=opened.edge_mode.weighted)).rows


class LabelPropagationState(State):
    """The state of `LabelPropagation`."""

    adjacency: Adjacency
    """Its values, if any, are each entry's votes."""
    labels: Array
    """A vertex table."""
    changed: int = 0
    """The number of this worker's labels that the last round changed."""
    round: int = 0
    result: list[Any]


@dataclass(frozen=True)
class LabelPropagation(Program[LabelPropagationState]):
    """Labels are vertex numbers until the end. They sort as the ids do."""

    rounds: int
    as_ids: bool = True
    """False leaves the labels as vertex numbers."""
    weighted: bool = False

    @property
    def needs(self) -> Needs:
        needs = WEIGHTED_LABEL_PROPAGATION_NEEDS if self.weighted else LABEL_PROPAGATION_NEEDS
        return replace(needs, exchanges=2 * self.rounds + 5)

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "label": ID if self.as_ids else "long"}

    def start(self, worker: Worker, state: LabelPropagationState) -> Phase:
        """Build the adjacency lists."""
        sources, targets = numbered_edges(worker)
        # Adjacency lists hold longs, so the weights travel as their bits.
        bits = worker.graph.values[0].view(np.int64) if self.weighted else NO_VALUES
        adjacency = yield from build_adjacency(
            worker, (sources, targets, bits), (targets, sources, bits), merge=False
        )
        if self.weighted:
            votes = adjacency.values
            kernels.weights_to_votes(adjacency.starts, votes.view(np.float64), votes)
        state.adjacency = adjacency
        state.labels = vertex_tables.own_numbers(worker)
        return self.run_round

    def run_round(self, worker: Worker, state: LabelPropagationState) -> Phase:
        """Stop if the last round changed nothing, and otherwise run the next round."""
        starts, entries, votes, ghosts = state.adjacency
        is_last = state.round == self.rounds
        (changed,), ghost_labels = yield from run_together(
            worker.all_reduce(state.changed),
            vertex_tables.lookup(worker, state.labels, ghosts[:0] if is_last else ghosts),
        )
        if state.round:
            worker.report_progress(f"round {state.round}: {changed:,} labels changed")
        if is_last or (state.round and not changed):
            del state.adjacency
            return self.fetch_ids

        candidates, candidate_of_ghost = factorize(ghost_labels)
        tally = np.zeros(len(candidates), np.int64 if self.weighted else np.int32)
        winners = np.full(len(state.labels), -1, np.int32)
        kernels.elect_labels(starts, entries, votes, candidate_of_ghost, tally, winners)
        labels = np.where(winners < 0, state.labels, candidates[winners])
        state.changed = int(np.count_nonzero(labels != state.labels))
        state.labels = labels.astype(state.labels.dtype)
        state.round += 1
        return self.run_round

    def fetch_ids(self, worker: Worker, state: LabelPropagationState) -> Phase:
        """Turn vertex numbers into ids."""
        state.result = yield from run_together(
            worker.ids_of(vertex_tables.own_numbers(worker)),
            worker.labels_of(state.labels, self.as_ids),
        )
        return None

    def result(self, worker: Worker, state: LabelPropagationState) -> Sequence[Any]:
        return state.result
