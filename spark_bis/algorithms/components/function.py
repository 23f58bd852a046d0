"""Connected components, which ignore the direction of the edges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.components.lasting_names import LastingNames, LastingNamesState
from spark_bis.algorithms.inputs.columns import ids_like, task_ids
from spark_bis.algorithms.inputs.ignored_options import ignore_direction, ignore_weight
from spark_bis.algorithms.inputs.options import GraphOptions, with_graph_options
from spark_bis.algorithms.running import GraphLike, OpenGraph, VertexRows, open_graph
from spark_bis.algorithms.steps.forest import Forest, ForestState, find_roots
from spark_bis.algorithms.steps.vertex_rows import refuse_repeated_rows
from spark_bis.engine.api import (
    ID,
    Array,
    EdgeBatch,
    MemoryRates,
    Needs,
    Next,
    Phase,
    Program,
    State,
    Worker,
    factorize,
    narrow_integers,
    number_ends,
    pc,
    run_together,
    vertex_tables,
)
from spark_bis.errors import warn
from spark_bis.graphs.endpoints import check_frame

if TYPE_CHECKING:
    from typing_extensions import Unpack


@with_graph_options
def connected_components(
    graph: GraphLike, *, previous: DataFrame | None = None, **options: "Unpack[GraphOptions]"
) -> DataFrame:
    """Find the groups of vertices that are connected by edges, in either direction.

    It takes O(log n) rounds on any graph, and two on most.

    Parameters
    ----------
    previous : DataFrame, optional
        An earlier result, with `id` and `component`, whose component ids should last. A component
        keeps an earlier component id if it contains the vertex with that id. Of several, it keeps
        the one that most of its vertices had, and the smallest on a tie. Rows about vertices that
        are no longer in the graph add no vertex. You get a warning for component ids that are
        neither vertices nor in the column `id`, because those cannot last.

    Returns
    -------
    DataFrame
        One row for each vertex, with `id` and `component`. That is the smallest id in the
        component, unless the component keeps an id from `previous`.

    Raises
    ------
    BisError
        If `previous` lists a vertex twice, or holds a null.

    Examples
    --------
    >>> pairs = spark.createDataFrame([("c", "b"), ("x", "y")], ["src", "dst"])
    >>> monday = connected_components(pairs)
    >>> sorted(map(tuple, monday.collect()))
    [('b', 'b'), ('c', 'b'), ('x', 'x'), ('y', 'x')]
    >>> more = pairs.union(spark.createDataFrame([("a", "b")], ["src", "dst"]))
    >>> sorted(map(tuple, connected_components(more, previous=monday).collect()))
    [('a', 'b'), ('b', 'b'), ('c', 'b'), ('x', 'x'), ('y', 'x')]
    """
    name = "connected_components"
    ignore_weight(name, options, "; to apply a threshold, filter the edges first")
    ignore_direction(name, options, "; strongly_connected_components follows their direction")
    if previous is not None:
        check_frame(previous, "previous")
    with open_graph(name, graph, options) as opened:
        if previous is None:
            return opened.run(Components()).rows
        rows, summary = opened.run(LastingComponents(), _previous_rows(opened, previous))
    if summary["foreign_ids"]:
        warn(
            f"previous has no effect for {summary['foreign_ids']:,} of the component ids in it, "
            "because they are not ids of vertices. Ids of your own need stable_ids, which a later "
            "release will add. Until then, name each component after one of its vertices, with "
            'previous.selectExpr("id", "min(id) OVER (PARTITION BY component) AS component"), and '
            "join your own ids to those names"
        )
    return rows


def _previous_rows(graph: OpenGraph, previous: DataFrame) -> VertexRows:
    """Return the rows that `LastingComponents` takes."""
    vertices = ids_like(previous, "id", graph, graph.drop_nulls)
    components = ids_like(vertices.frame, "component", graph, graph.drop_nulls)
    rows = graph.read_once(components.frame, "previous", "id", "component")
    vertex, component = (task_ids(ends, ends.ids[0]) for ends in (vertices, components))
    # Keys are compared only within a component, so a collision of hashes is far too rare to matter.
    key = component if graph.id_kind == "integer" else F.xxhash64(component)
    votes = rows.select(vertex.alias("id"), key.alias("key"), F.lit(True).alias("votes"))
    candidates = rows.select(component, key, F.lit(False)).distinct()
    return VertexRows(votes.union(candidates), [np.empty(0, np.int64), np.empty(0, bool)])


def thin_edges(batches: list[EdgeBatch]) -> list[EdgeBatch]:
    """Replace edges by one from each vertex to the smallest of its component, if that is less."""
    edges = sum(len(batch.sources) for batch in batches)
    if not edges:
        return batches
    ids, ends = number_ends(list(batches))
    targets, sources = ends.T
    if 2 * len(ids) > edges:
        return batches
    roots = find_roots(sources, targets, len(ids))
    if not isinstance(ids, np.ndarray):  # One long id may be the root of very many vertices.
        lengths = pc.binary_length(ids).to_numpy()
        if lengths[roots].sum() > lengths[sources].sum():
            return batches
    cuts = np.linspace(0, len(ids), len(batches) + 1, dtype=np.int64).tolist()
    value_columns = len(batches[0].values)
    return [
        EdgeBatch(
            narrow_integers(ids[start:end]),
            narrow_integers(ids.take(roots[start:end])),
            [np.zeros(end - start)] * value_columns,
        )
        for start, end in pairwise(cuts)
    ]


COMPONENTS_NEEDS = Needs(
    MemoryRates(42, 128),
    memory_by_shuffle=MemoryRates(42, 160),
    gains_from_partitioning=False,
    gains_from_cores=False,
    thinning=thin_edges,
)
LASTING_COMPONENTS_NEEDS = replace(
    COMPONENTS_NEEDS, memory=MemoryRates(48, 320), memory_by_shuffle=MemoryRates(48, 480)
)


class ComponentsState(State):
    """The state of `Components`."""

    roots: Array
    """The smallest vertex number that is known to be connected to each copy, later each master."""
    labels: Any
    """The result's column `component`."""


@dataclass(frozen=True)
class Components(Program[ComponentsState]):
    """Each worker finds the components of its own edges, which we call pieces.

    The copies of a vertex then link their pieces, and `Forest` solves that far smaller graph.
    """

    as_ids: bool = True
    """False names each component by a vertex number, which saves two exchanges."""
    forest: ClassVar[Forest] = Forest()

    @property
    def needs(self) -> Needs:
        return COMPONENTS_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "component": ID if self.as_ids else "long"}

    def start(self, worker: Worker, state: ComponentsState) -> Next:
        """Find the pieces of this worker's edges."""
        graph = worker.graph
        state.roots = worker.routes.numbers[find_roots(graph.sources, graph.targets, graph.size)]
        worker.report_progress("round 1: solved each worker's edges")
        return self.link_pieces if worker.count > 1 else self.fetch_labels

    def link_pieces(self, worker: Worker, state: ComponentsState) -> Phase:
        """Link each mirror's piece to its master's piece."""
        own_roots = state.roots
        masters_roots = own_roots.copy()
        yield from worker.scatter(masters_roots, "all")
        state.roots = own_roots[worker.masters]
        return self.call(self.forest, ForestState(own_roots, masters_roots), self.merge_pieces)

    def merge_pieces(self, worker: Worker, state: ComponentsState, forest: ForestState) -> Phase:
        """Replace the root of each piece by the root of its component."""
        state.roots = yield from vertex_tables.lookup(worker, forest.parents, state.roots)
        return self.fetch_labels

    def fetch_labels(self, worker: Worker, state: ComponentsState) -> Phase:
        """Turn the roots into ids."""
        state.labels = yield from worker.labels_of(state.roots, self.as_ids)
        return None

    def result(self, worker: Worker, state: ComponentsState) -> Sequence[Any]:
        return [worker.graph.ids.take(worker.masters), state.labels]


class LastingComponentsState(State):
    """The state of `LastingComponents`. The first two fields are as in `LastingNamesState`."""

    voters: tuple[Array, Array]
    candidates: tuple[Array, Array, Array]
    foreign_ids: int
    """How many earlier component ids are not vertices, and were not vertices then either."""
    labels: Any


class LastingComponents(Program[LastingComponentsState]):
    """Components that keep earlier ids.

    The vertex rows have an id, the key of an earlier component id, and True if the vertex was in
    that component. Each earlier component id also has one row with its own key and False.
    """

    components: ClassVar[Components] = Components(as_ids=False)
    lasting_names: ClassVar[LastingNames] = LastingNames()

    @property
    def needs(self) -> Needs:
        return LASTING_COMPONENTS_NEEDS

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return {"id": ID, "component": ID}

    def start(self, worker: Worker, state: LastingComponentsState) -> Phase:
        """Bring the earlier result to the masters."""
        positions, (keys, is_vote), unknown_ids, unknown_columns = yield from worker.deliver(
            worker.vertex_rows
        )
        # All rows of an unknown id are on one worker. If one is a vote, the vertex has only left.
        distinct_ids, indices = factorize(unknown_ids)
        state.foreign_ids = len(distinct_ids) - len(np.unique(indices[unknown_columns[1]]))
        votes = np.bincount(positions[is_vote], minlength=worker.size)
        refuse_repeated_rows(worker.graph.ids, votes, "previous components")
        indices = np.searchsorted(worker.masters, positions)
        state.voters = indices[is_vote], keys[is_vote]
        numbers = worker.routes.numbers[positions[~is_vote]]
        state.candidates = indices[~is_vote], keys[~is_vote], numbers
        return self.call(self.components, ComponentsState(), self.choose_names)

    def choose_names(
        self, worker: Worker, state: LastingComponentsState, components: ComponentsState
    ) -> Next:
        """Let the vertices of each component vote on its name."""
        election = LastingNamesState(components.roots, state.voters, state.candidates)
        del state.voters, state.candidates
        return self.call(self.lasting_names, election, self.fetch_labels)

    def fetch_labels(
        self, worker: Worker, state: LastingComponentsState, election: LastingNamesState
    ) -> Phase:
        """Turn the chosen vertex numbers into ids."""
        state.labels, (state.foreign_ids,) = yield from run_together(
            worker.labels_of(election.names), worker.all_reduce(state.foreign_ids)
        )
        return None

    def summary(self, worker: Worker, state: LastingComponentsState) -> dict[str, Any]:
        return {"foreign_ids": state.foreign_ids}

    def result(self, worker: Worker, state: LastingComponentsState) -> Sequence[Any]:
        return [worker.graph.ids.take(worker.masters), state.labels]
