"""The base class of `clustered` and `refined`, which divides a graph's vertices into blocks.

Here a *fit* is a program for the engine that improves a plan by *moves*. A move changes the parts
of one vertex's edges. A fit must give the same plan on any number of workers, so the unit of
parallel work is not the worker but the *block*. A hash of its id puts each vertex into a block, and
the number of blocks depends on the graph alone. A worker holds whole blocks: it *owns* their
vertices and has all their edges. It also keeps a *ghost*, which is a read-only copy, of each
neighbour that another worker owns. The engine calls owned vertices masters, and ghosts mirrors.

A large graph gets a *parallel fit*, which proceeds in *turns*. In one turn, some vertices of every
block propose a move. Each vertex sees its neighbours as they were before the turn, and sees the
parts' loads as changed by its own block only. `acceptance` then decides which moves are made.
Nothing depends on which blocks share a worker. A small graph is a single block and gets a
*sequential fit*, in which each move is made at once and is visible to the next vertex.

Both strategies also use these terms:

- A *sweep* gives each vertex one chance to move. It can take several turns.
- A *mover* is a vertex that is being given that chance.
- A *replica* is a copy of a vertex in a part. The fits minimize the number of replicas, and express
  all other costs in replicas too.
- A part's *load* is its number of edges.
- A *light* vertex is one that is not heavy, so its edges must stay within a small set of parts.
- The *rule* is the function from an edge to its part that `balanced` has made. A fit must beat it.
- A worker's *local* vertices are those that it owns, and its ghosts.
- A vertex's *number* is its index among the sorted ids of the whole graph, and so is the same on
  all workers. Its *position*, or local index, is its index in one worker's arrays.
- A vertex's *row* is its adjacency list. The rows are stored in compressed sparse row (CSR) form.
  Each edge is listed twice, once in the row of each end. The arrays named `ends` count these
  entries by part, so their sum over all workers is twice the loads.
- A vertex's *key* is the hash of its id, under which a plan's *table* lists the fitted labels or
  sets.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spark_bis.engine.api import (
    Array,
    Exchanges,
    MemoryRates,
    Needs,
    Program,
    State,
    Worker,
    all_gather,
    hash64,
    pa,
)
from spark_bis.partitioning.strategies.fit_runner.kernel_imports import import_kernels
from spark_bis.partitioning.strategies.fit_runner.ledger import Ledger, LoadPenalty, Proposals
from spark_bis.plans.arithmetic import ARRAYS
from spark_bis.plans.hashing import hash_pair
from spark_bis.plans.labelings import End
from spark_bis.plans.rule import Rule
from spark_bis.plans.vertex_labels import VertexLabels, VertexTable
from spark_bis.plans.vertex_sets import VertexSets

_acceptance = import_kernels("fit_runner.acceptance")
_S = TypeVar("_S", bound=State)
_MAX_VERTEX_SHARE = 0.002
"""`Fit.move_weight` is at most this share of the vertices per part, unless that is below 1."""
_LEDGER_CELLS = 1 << 19
"""The most cells in `Ledger.load_changes` over all workers, which limits the number of groups. Each
block has at least one group, even if that exceeds the limit."""
_CHUNK = 1 << 15
"""How many array elements NumPy processes at once. A chunk this small fits the CPU's cache."""


class BlockEdges(NamedTuple):
    """The edges of a worker's own vertices in CSR form, as the compiled loops take them.

    The neighbours of local vertex v are `neighbours[starts[v] : starts[v + 1]]`, as sorted local
    indices. A self-loop is listed twice. A vertex that another worker owns has no neighbours here.
    """

    starts: Array
    neighbours: Array
    numbers: Array
    """For each local vertex, its index among the sorted ids of the whole graph."""
    groups: Array
    """For each local vertex, its group. The moves of a group are accepted or refused together."""
    group_bits: int
    """Shifting a group's number right by this many bits gives the number of its block."""
    first_group: int
    """The first group that this worker owns."""


@dataclass(frozen=True)
class Fit(Program[_S]):
    """A program that improves on the plan of `balanced`, and returns a row for each vertex.

    The program's summary is a dictionary. "vertices" is the number of vertices, and "kept" is the
    name of the strategy whose placement of the edges has won. The `Quality` of each strategy that
    was tried is stored under that strategy's name.
    """

    is_slow = True
    rule: Rule
    effort: int
    blocks: int
    keyed: bool
    """Whether the workers have the 64-bit hashes of the vertices' ids in place of the ids."""
    max_split_nodes: int = 100_000
    """With several blocks, `clustered` contracts the graph until it has at most this many nodes,
    which one worker then splits into communities. For a large k, the limit can be higher."""
    max_split_edges: int = 1_500_000
    """With several blocks, the most edges of the contracted graph that are sent to that worker."""

    @property
    def k(self) -> int:
        """The number of parts."""
        return self.rule.system.k

    @property
    def is_single_block(self) -> bool:
        """Whether the fit is sequential: one task holds the graph, and makes each move at once."""
        return self.blocks == 1

    @property
    def needs(self) -> Needs:
        return Needs(
            memory_rates(self.rule.system.max_rank),
            uses_numba=True,
            gains_from_partitioning=False,
            exchanges=self.estimate_exchanges(),
        )

    @abstractmethod
    def estimate_exchanges(self) -> int:
        """Return about how many exchanges the fit makes on several workers."""

    def shape_of(self, summary: Mapping[str, Any]) -> type[VertexTable]:
        """Return the class of the plan's table: sets if `refined` was kept, and else labels."""
        return VertexSets if summary["kept"] == "refined" else VertexLabels

    def columns(self, summary: Mapping[str, Any]) -> dict[str, str]:
        return dict(column.split(" ") for column in self.shape_of(summary).schema.split(", "))

    def to_arrow(self, columns: Sequence[Any]) -> list[Any]:
        # The base class would widen the integers to longs.
        return [pa.array(column) for column in columns]

    def blocks_of(self, ids: Array) -> Array:
        """Hash each vertex id to a block, the unit in which vertices are divided among workers."""
        hashes = (hash64(ids) >> np.uint64(32)).view(np.int64)
        return ((hashes * self.blocks) >> 32).astype(np.int32)

    def workers_of(self, ids: Array, workers: int) -> Array:
        """Return the worker that owns each vertex."""
        return np.asarray(self.blocks_of(ids) * workers // self.blocks, np.uint16)

    def edges(self, worker: Worker) -> BlockEdges:
        """Return the edges of the worker's own vertices."""

        def build() -> BlockEdges:
            graph = worker.graph
            numbers = worker.routes.numbers
            bits = self._group_bits
            group_in_block = numbers & ((1 << bits) - 1)
            groups = ((self.blocks_of(graph.ids) << bits) | group_in_block).astype(np.int32)
            first_block = (worker.index * self.blocks + worker.count - 1) // worker.count
            return BlockEdges(
                graph.starts, graph.targets, numbers, groups, bits, first_block << bits
            )

        return worker.cached("block_edges", build)

    def keys(self, worker: Worker) -> Array:
        """Return the hash of each local vertex's id, under which a plan's table lists it."""

        def build() -> Array:
            keys = worker.graph.ids.astype(np.int64)
            if not self.keyed:
                for first in range(0, len(keys), _CHUNK):
                    chunk = keys[first : first + _CHUNK]
                    chunk[:] = hash_pair(self.rule.seed, chunk)
            return np.asarray(keys)

        return worker.cached("keys", build)

    def tiers(self, worker: Worker) -> Array:
        """Return each local vertex's tier: 0 if it is light, and more the heavier it is."""

        def build() -> Array:
            keys = self.keys(worker)
            tiers = np.zeros(len(keys), np.int16)
            for first in range(0, len(keys) if self.rule.heavy else 0, _CHUNK):
                chunk = slice(first, first + _CHUNK)
                tiers[chunk] = self.rule.tier_of(ARRAYS, keys[chunk])
            return tiers

        return worker.cached("tiers", build)

    def is_heavy(self, worker: Worker) -> Array:
        """Return for each local vertex whether the starting plan spreads it over all parts."""
        return worker.cached("is_heavy", lambda: self.tiers(worker) > 0)

    def light_vertices(self, worker: Worker) -> Array:
        """Return the local indices of the vertices that this worker owns and that are not heavy."""
        owned = worker.masters
        light: Array = worker.cached("light", lambda: owned[~self.is_heavy(worker)[owned]])
        return light

    def seed_for(self, *path: int) -> int:
        """Return a 32-bit seed derived from the rule's seed. Each `path` gives a different one."""
        seed = self.rule.seed
        for number in path:
            seed = int(hash_pair(seed, number)[0])
        return seed & 0xFFFFFFFF

    def parts_by_rule(self, worker: Worker, sources: Array, targets: Array) -> Array:
        """Return each edge's part under the starting plan, from the local indices of its ends."""
        keys = self.keys(worker)
        tiers = self.tiers(worker)
        ends = [
            End(keys[positions], (), tiers[positions] if self.rule.heavy else None)
            for positions in (sources, targets)
        ]
        return np.asarray(self.rule.place(ARRAYS, *ends))

    def new_ledger(self, worker: Worker, loads: Array) -> Ledger:
        """Return empty totals for a turn's moves, in which each block has a copy of `loads`."""
        blocks = (self.blocks + worker.count - 1) // worker.count
        groups = blocks << self._group_bits
        loads_by_block = np.tile(loads.astype(np.float64), (blocks, 1))
        return Ledger(loads_by_block, np.zeros(groups), np.zeros((groups, self.k)))

    def accept_groups(
        self, worker: Worker, proposals: Proposals, excess: Array, penalty: LoadPenalty
    ) -> Exchanges[Array]:
        """All-gather the totals of the proposed moves, and return which groups may move."""
        all_proposals = yield from all_gather(worker.count, proposals)
        groups = self.blocks << self._group_bits
        is_accepted: Array = _acceptance.accept_groups(all_proposals, groups, excess, penalty)
        return is_accepted

    def move_weight(self, vertices: int) -> float:
        """Return how many times a block counts each of its own moves in estimating the loads.

        A block of vertices cannot see the moves that other blocks make at the same time, and
        assumes that they are like its own. So the factor is the number of blocks. With few vertices
        per part it is lower, or a single vertex would seem to overfill a part.
        """
        return min(float(self.blocks), max(_MAX_VERTEX_SHARE * vertices / self.k, 1.0))

    @property
    def _group_bits(self) -> int:
        """The base-2 logarithm of the number of groups in a block."""
        if self.is_single_block:
            return 0
        groups_per_block = _LEDGER_CELLS // (self.blocks * self.k)
        return max(groups_per_block.bit_length() - 1, 0)


def memory_rates(max_rank: int) -> MemoryRates:
    """Return a task's peak bytes for each adjacency-list entry and for each vertex.

    `benchmarks.fitting` checks these figures.
    """
    return MemoryRates(36, 150 + 4 * max_rank)


def place_edges(worker: Worker, part_between: Callable[[Array, Array], Array]) -> Array:
    """Return the part of each of a worker's edges, as `part_between(sources, targets)` gives it."""
    parts = np.empty(len(worker.graph.targets), np.uint16)
    for chunk, sources in _chunks_of_edges(worker.graph.starts):
        parts[chunk] = part_between(sources, worker.graph.targets[chunk])
    return parts


def _chunks_of_edges(starts: Array) -> Iterator[tuple[slice, Array]]:
    """Yield the edges of a CSR matrix in chunks: a slice of the edges, and each edge's source."""
    cuts = np.r_[np.arange(0, starts[-1], _CHUNK), starts[-1]].astype(starts.dtype)
    first_rows = np.searchsorted(starts, cuts[:-1], "right") - 1
    end_rows = np.searchsorted(starts, cuts[1:])
    for begin, end, first_row, end_row in zip(
        cuts[:-1], cuts[1:], first_rows, end_rows, strict=True
    ):
        sizes = np.diff(np.clip(starts[first_row : end_row + 1], begin, end))
        yield slice(begin, end), np.repeat(np.arange(first_row, end_row), sizes)
