"""All that an algorithm's author imports. Nothing here knows Spark.

Start with `Program`, which says how phases are written. A phase receives a `Graph`, which may be of
any size, or a `Worker`, which has random access to a graph in memory, or a `ListWorker`, which has
only a list of edges of any size and works on it with `queries`.
Compiled loops also import `spark_bis.engine.api.kernels`, which loads Numba.
"""

from spark_bis.engine.api import queries, vertex_tables
from spark_bis.engine.api.adjacency import (
    ADJACENCY_NEEDS,
    NO_VALUES,
    VALUED_ADJACENCY_NEEDS,
    Adjacency,
    build_adjacency,
    build_undirected_adjacency,
    numbered_edges,
    single_worker_for,
    worker_without_edges,
)
from spark_bis.engine.api.collectives import (
    all_gather,
    all_to_all,
    run_together,
)
from spark_bis.engine.api.directory import DeliveredRows, deliver, find_ids
from spark_bis.engine.api.edges import Edges, Reducer
from spark_bis.engine.api.execution import (
    run_generator,
    run_in_process,
    run_phases,
    run_to_end,
)
from spark_bis.engine.api.graph import Graph
from spark_bis.engine.api.list_worker import ListWorker
from spark_bis.engine.api.needs import Needs
from spark_bis.engine.api.program import ID, Next, Phase, Program, State, Step
from spark_bis.engine.api.regrouping import Regrouped, Regrouping
from spark_bis.engine.api.values import EndValues, VertexBatch, VertexValues
from spark_bis.engine.api.worker import Worker
from spark_bis.engine.local.arrays import (
    Array,
    Ids,
    binary_arrays,
    concat,
    factorize,
    factorize_sparse,
    find_positions,
    format_id,
    group_positions,
    hash64,
    id_lengths,
    invert_permutation,
    lists_from_sizes,
    narrow_integers,
    offsets_from_sizes,
    pa,
    pc,
    repeat_ids,
    row_entries,
    run_starts,
    sort_with_order,
    sorted_unique,
    take_rows,
)
from spark_bis.engine.local.graph import (
    SOURCE,
    TARGET,
    Direction,
    EdgeBatch,
    EdgeMode,
    LocalGraph,
    csgraph,
    number_ends,
    sparse,
)
from spark_bis.engine.local.memory_rates import MemoryRates
from spark_bis.engine.local.messages import Exchanges, Messages
from spark_bis.engine.local.routes import Routes, build_routes
from spark_bis.engine.local.serialization import Stored, serializable
from spark_bis.engine.spilling.batches import (
    Batch,
    drain,
    group_by_first_column,
    merge,
    split,
    sum_by_key,
)
from spark_bis.engine.spilling.edge_list import EdgeBlock
from spark_bis.engine.spilling.slicing import IdSample
from spark_bis.engine.spilling.store import Store

__all__ = [
    "ADJACENCY_NEEDS",
    "ID",
    "NO_VALUES",
    "SOURCE",
    "TARGET",
    "VALUED_ADJACENCY_NEEDS",
    "Adjacency",
    "Array",
    "Batch",
    "DeliveredRows",
    "Direction",
    "EdgeBatch",
    "EdgeBlock",
    "EdgeMode",
    "Edges",
    "EndValues",
    "Exchanges",
    "Graph",
    "IdSample",
    "Ids",
    "ListWorker",
    "LocalGraph",
    "MemoryRates",
    "Messages",
    "Needs",
    "Next",
    "Phase",
    "Program",
    "Reducer",
    "Regrouped",
    "Regrouping",
    "Routes",
    "State",
    "Step",
    "Store",
    "Stored",
    "VertexBatch",
    "VertexValues",
    "Worker",
    "all_gather",
    "all_to_all",
    "binary_arrays",
    "build_adjacency",
    "build_routes",
    "build_undirected_adjacency",
    "concat",
    "csgraph",
    "deliver",
    "drain",
    "factorize",
    "factorize_sparse",
    "find_ids",
    "find_positions",
    "format_id",
    "group_by_first_column",
    "group_positions",
    "hash64",
    "id_lengths",
    "invert_permutation",
    "lists_from_sizes",
    "merge",
    "narrow_integers",
    "number_ends",
    "numbered_edges",
    "offsets_from_sizes",
    "pa",
    "pc",
    "queries",
    "repeat_ids",
    "row_entries",
    "run_generator",
    "run_in_process",
    "run_phases",
    "run_starts",
    "run_to_end",
    "run_together",
    "serializable",
    "single_worker_for",
    "sort_with_order",
    "sorted_unique",
    "sparse",
    "split",
    "sum_by_key",
    "take_rows",
    "vertex_tables",
    "worker_without_edges",
]
