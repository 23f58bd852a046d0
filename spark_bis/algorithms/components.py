"""Weak components: solve each part, and then the far smaller graph of the parts' pieces."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.contraction import contracted_labels
from spark_bis.algorithms.packing import GraphOptions, opened
from spark_bis.engine import messages
from spark_bis.engine.graph import Stations
from spark_bis.engine.ids import (
    Array,
    Ids,
    ids_of,
    inverse,
    joined,
    narrowed,
    numbered,
    pa,
    pc,
    places_in,
)
from spark_bis.engine.messages import Inbox, Kind, Letter
from spark_bis.engine.parts import Home, Mail, Part, csgraph, sparse
from spark_bis.engine.payloads import Parcel, decoded, encoded
from spark_bis.engine.pins import Pins, surviving
from spark_bis.engine.program import Reply, added
from spark_bis.engine.sizing import Size

if TYPE_CHECKING:
    from typing_extensions import Unpack

_SAMPLE_LINKS = 2
"""So many links for each vertex, picked evenly, join most of a dense graph."""


def connected_components(graph: Any, **options: "Unpack[GraphOptions]") -> DataFrame:
    """Return `id` and `component`: the smallest id that edges join it to, in either direction.

    `graph` is a packed graph, or what `pack` takes, with its options and `k`. It takes O(log n)
    rounds on any graph, and most need two.

    >>> pairs = spark.createDataFrame([("b", "a"), ("c", "b"), ("x", "y")], ["src", "dst"])
    >>> sorted(map(tuple, connected_components(pairs).collect()))
    [('a', 'a'), ('b', 'a'), ('c', 'a'), ('x', 'x'), ('y', 'x')]
    """
    with opened(graph, options, thinned) as (packed, _):
        rows = surviving(partial(_components, packed), packed.progress)
    return rows.select(*(packed.own_type(F.col(name)).alias(name) for name in rows.columns))


def least_in_piece(matrix: Any, ranks: Array) -> Array:
    """Return, for each vertex, the least rank in its weak component."""
    count, piece = csgraph.connected_components(matrix, directed=False)
    least = np.empty(count, dtype=np.int32)
    # Of several writes to one place the last stays, so the ranks are written falling.
    falling = inverse(ranks)[::-1].copy()
    least[piece[falling]] = ranks[falling]
    return np.asarray(least[piece])


def solved(a: Ids, b: Ids) -> tuple[Ids, Array]:
    """Return the distinct ids of some links, and the place of the least id of each's component."""
    ids, ends = numbered(joined([a, b]))
    return ids, _least(ends[: len(a)], ends[len(a) :], len(ids))


def thinned(pieces: list[Parcel]) -> list[Parcel]:
    """Return one link from each vertex to the least of its component, where that is shorter."""
    m = sum(len(u) for u, _ in pieces)
    ids, ends = numbered(joined([piece[end] for end in (0, 1) for piece in pieces]))
    if 2 * len(ids) > m:
        return pieces
    least = _least(ends[:m], ends[m:], len(ids))
    if not isinstance(ids, np.ndarray):  # One long id may be the least of very many.
        lengths = pc.binary_length(ids).to_numpy()
        if lengths[least].sum() > lengths[ends[:m]].sum():
            return pieces
    cuts = pairwise(np.linspace(0, len(ids), len(pieces) + 1, dtype=np.int64).tolist())
    return [[narrowed(ids[a:b]), narrowed(ids.take(least[a:b]))] for a, b in cuts]


def find_pieces(part: Part) -> Mail:
    """Tell each home which piece of this part its vertices lie in, each named by its least id."""
    ids, ranks = numbered(part.ids)
    least, mail = least_in_piece(part.matrix(False), ranks), {}
    for home, span in part.spans("all"):
        pieces, places = numbered(least[span])
        mail[home] = [ids.take(pieces), places.astype(np.min_scalar_type(len(pieces)))]
    return mail


def link_pieces(home: Home, mail: Mail) -> tuple[Parcel, Parcel]:
    """Merge the pieces that share a vertex of this home.

    Returns the links from each piece to its root, the least piece merged with it; and the roots,
    with each vertex's place among them, or -1 for a vertex in no part.
    """
    routes = list(home.routes("all"))
    pieces, places = numbered(joined([home.ids[:0], *(mail[address][0] for address, _ in routes)]))
    own, first, copies = np.full(home.size, -1, np.int32), 0, [np.empty(0, np.int32)]
    for address, route in routes:
        copies.append(places[first:][mail[address][1]])
        own[route], first = copies[-1], first + len(mail[address][0])
    least = _least(own[home.places], np.concatenate(copies), len(pieces))
    roots, which = numbered(least)
    return [pieces, pieces.take(least)], [pieces.take(roots), np.r_[which, np.int32(-1)][own]]


def label_vertices(home: Home, state: Parcel, answers: Sequence[Parcel]) -> Sequence[Any]:
    """Return the home's ids and their components, given the labels of those roots that have any."""
    roots, which = state
    named, labels = (joined([roots[:0], *(answer[i] for answer in answers)]) for i in (0, 1))
    choice = np.arange(len(roots))
    choice[places_in(roots, named)] = len(roots) + np.arange(len(named))
    alone = len(roots) + len(named) + np.arange(home.size)
    chosen = np.where(which < 0, alone, np.r_[choice, 0][which])
    return [home.ids, joined([roots, labels, home.ids]).take(chosen)]


def _least(a: Array, b: Array, n: int) -> Array:
    """Return the least vertex of each's component. A sample spares SciPy most of many links."""
    if (step := len(a) // (_SAMPLE_LINKS * n + 1)) < 2:
        return _least_by_all(a, b, n)
    first = _least_by_all(a[::step], b[::step], n)
    return np.asarray(_least_by_all(first[a], first[b], n)[first])


def _least_by_all(a: Array, b: Array, n: int) -> Array:
    apart = a != b
    matrix = sparse.csr_matrix((np.ones(np.count_nonzero(apart)), (a[apart], b[apart])), (n, n))
    return least_in_piece(matrix, np.arange(n, dtype=np.int32))


def _components(graph: Stations, pins: Pins) -> DataFrame:
    schema = f"id {graph.id_sql}, component {graph.id_sql}"
    if graph.homes is None:
        graph.progress("solving the graph in one task")
        return graph.result(pins, graph.in_one_task(_solve_whole, None, schema))

    graph.progress("round 1: solving each part")
    pieces = graph.at_parts(lambda part, *_: Reply(find_pieces(part)), None, ids=True)
    homes = pins.pin(graph.at_homes(_link, pieces, ids=True))
    count, id_bytes = map(int, added(messages.totals_of(homes.rows)))
    # How many links one task can solve, at this graph's length of ids.
    room = max(
        graph.facts.memory * count // max(Size(count, 2 * count, id_bytes, False).most, 1), 1
    )
    links, boxes = messages.only(homes.rows, Kind.MAIL), graph.home_boxes
    if count <= room:
        graph.progress(f"round 2: joining {count:,} pieces in one task")
        answers = messages.delivered(links, 1, partial(_answer_all, boxes))
    else:
        answers = _answer_by_contraction(graph, pins, links, room)
    rows = graph.from_homes(
        lambda home, state, box: label_vertices(home, state, box.parcels(Kind.GIVEN)),
        answers,
        homes,
        schema,
    )
    return graph.result(pins, rows)


def _solve_whole(part: Part, home: Home, _: object) -> Sequence[Any]:
    return [part.ids, home.ids.take(least_in_piece(part.matrix(False), home.places))]


def _link(home: Home, _: Parcel, inbox: Inbox) -> Reply:
    links, state = link_pieces(home, inbox.mail)
    id_bytes = 0 if isinstance(links[0], np.ndarray) else 2 * links[0].nbytes
    return Reply({0: links}, state, (len(links[0]), id_bytes))


def _answer_all(boxes: list[int], box: int, letters: Iterator[Letter]) -> Iterator[Letter]:
    mail = Inbox(box, letters).mail
    ids, least = solved(*(joined([links[i] for links in mail.values()]) for i in (0, 1)))
    for home, (_, roots) in mail.items():
        asked = numbered(roots)[0]
        yield Letter(
            Kind.GIVEN, boxes[home], 0, encoded([asked, ids.take(least[places_in(ids, asked)])])
        )


def _answer_by_contraction(graph: Stations, pins: Pins, letters: DataFrame, room: int) -> DataFrame:
    boxes, kind = graph.home_boxes, graph.id_sql
    as_rows, as_labels = f"home long, a {kind}, b {kind}", f"id {kind}, label {kind}"

    def unpack(batches: Iterator[Any]) -> Iterator[Any]:
        for letter in messages.letters_in(batches):
            a, b = decoded(letter.data)
            yield from messages.batches_of(
                [np.full(len(a), letter.sender), a, b], as_rows, pa.binary()
            )

    def solve(batches: Iterator[Any]) -> Iterator[Any]:
        if tables := list(messages.runs(batches)):
            ids, least = solved(*map(ids_of, pa.concat_tables(tables).columns))
            yield from messages.batches_of([ids, ids.take(least)], as_labels, pa.binary())

    def repack(batches: Iterator[Any]) -> Iterator[Letter]:
        for table in messages.runs(batches):
            columns = ids_of(table["a"]), ids_of(table["label"])
            for home, places in messages.grouped(table["home"].to_numpy()):
                yield Letter(Kind.GIVEN, boxes[home], 0, encoded([x.take(places) for x in columns]))

    rows, tasks = letters.mapInArrow(unpack, as_rows), graph.spread.tasks
    labels = contracted_labels(
        rows.select("a", "b"), room, lambda few: few.repartition(1).mapInArrow(solve, as_labels),
        lambda frame: pins.settle(frame, frame.columns[0], tasks), graph.progress,
    )  # fmt: skip
    asked = rows.where("a = b").join(labels.hint("merge"), F.col("a") == F.col("id"))
    return messages.written(asked.select("home", "a", "label"), repack)
