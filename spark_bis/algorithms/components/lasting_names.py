"""Name components after the component ids that their vertices had in an earlier result."""

import numpy as np

from spark_bis.engine.api import (
    Array,
    Next,
    Phase,
    State,
    Step,
    Worker,
    all_to_all,
    hash64,
    vertex_tables,
)

_NO_VERTEX = -1


class LastingNamesState(State):
    """The caller gives the first three fields, and reads `names` at the end.

    An earlier component id travels as its *key*, a long. A *ballot* is a row of a component's root,
    a key, the number of the component's vertices that had the key, and the number of the vertex
    whose id has the key, if the ballot comes from that vertex.
    """

    names: Array
    """For some vertices, the root of the component at first, and the chosen vertex at the end."""
    voters: tuple[Array, Array]
    """The indices in `names` of the vertices that had a component, and the key of each's id."""
    candidates: tuple[Array, Array, Array]
    """The index, the key and the number of each vertex whose id was a component id."""
    ballots: list[Array]
    scores: Array

    def __init__(
        self, roots: Array, voters: tuple[Array, Array], candidates: tuple[Array, Array, Array]
    ) -> None:
        self.names = roots
        self.voters = voters
        self.candidates = candidates


class LastingNames(Step[LastingNamesState]):
    """Each vertex votes for its earlier component id. Only ids inside the component can win."""

    def start(self, worker: Worker, state: LastingNamesState) -> Next:
        """Add up this worker's ballots, so that a large component sends few of them."""
        voters, votes_for = state.voters
        candidates, keys, numbers = state.candidates
        state.ballots = _add_up(
            state.names[np.concatenate([voters, candidates])],
            np.concatenate([votes_for, keys]),
            np.repeat([1, 0], [len(voters), len(candidates)]),
            np.concatenate([np.full(len(voters), _NO_VERTEX, numbers.dtype), numbers]),
        )
        del state.voters, state.candidates
        return self.count_votes

    def count_votes(self, worker: Worker, state: LastingNamesState) -> Phase:
        """Add up the ballots of each component and key on one worker."""
        roots, keys, _, _ = state.ballots
        counters = hash64(hash64(keys).view(np.int64) ^ roots) % np.uint64(worker.count)
        ballots = yield from all_to_all(worker.count, counters.astype(np.int64), *state.ballots)
        ballots = _add_up(*ballots)
        has_candidate = ballots[3] != _NO_VERTEX
        state.ballots = [column[has_candidate] for column in ballots]
        return self.find_winners

    def find_winners(self, worker: Worker, state: LastingNamesState) -> Phase:
        """Find each component's highest score: the most votes, and then the smallest vertex."""
        roots, _, votes, numbers = state.ballots
        scores = votes * worker.vertices + (worker.vertices - 1 - numbers)
        state.scores = np.full(len(vertex_tables.own_numbers(worker)), -1, np.int64)
        yield from vertex_tables.combine_into(worker, state.scores, roots, scores, np.maximum)
        del state.ballots
        return self.rename

    def rename(self, worker: Worker, state: LastingNamesState) -> Phase:
        """Replace each root by the winner of its component, if there is one."""
        scores = yield from vertex_tables.lookup(worker, state.scores, state.names)
        winners = worker.vertices - 1 - scores % max(worker.vertices, 1)
        state.names = np.where(scores < 0, state.names, winners).astype(state.names.dtype)
        return None


def _add_up(roots: Array, keys: Array, votes: Array, numbers: Array) -> list[Array]:
    """Merge the ballots that have the same root and key."""
    order = np.lexsort((keys, roots))
    roots, keys = roots[order], keys[order]
    is_first = np.ones(len(roots), bool)
    is_first[1:] = (roots[1:] != roots[:-1]) | (keys[1:] != keys[:-1])
    firsts = np.flatnonzero(is_first)
    total_votes = np.add.reduceat(votes[order], firsts)
    return [roots[firsts], keys[firsts], total_votes, np.maximum.reduceat(numbers[order], firsts)]
