"""The two compiled steps of the Louvain method: move vertices between clusters, and merge clusters.

The coarsening of `clustered` and the algorithm `louvain` both use these steps. The argument `rows`
is a graph in CSR form, as a tuple of row starts, neighbours and weights. An empty array of weights
means that every weight is 1. The order of the neighbours within a row affects neither the cluster
that a vertex picks nor any merged weight.
"""

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, inlined, prefetch

_PREFETCH_DISTANCE = 16
_MAX_WEIGHT = 2**31 - 1


@compiled
def move_vertices(
    rows: tuple[Array, Array, Array],
    movers: Array,
    mover_indices: Array,
    volumes: Array,
    clusters: Array,
    cluster_volumes: Array,
    settings: tuple[float, float, bool],
    weight_to: Array,
    picked: Array,
) -> None:
    """For each vertex in `movers`, find the neighbouring cluster that most raises the modularity.

    On a tie a vertex stays in its cluster, or else takes the cluster with the smallest number.

    `movers` lists the vertices' rows, in the order in which they choose. A vertex's row need not be
    the index that stands for it in the neighbour lists, so `mover_indices` has that index for each
    mover. `clusters` maps such an index to a cluster. `volumes` has each row's weighted degree, and
    `cluster_volumes` their sum in each cluster. `weight_to` is scratch space with a zero for each
    cluster. `picked` receives each mover's best cluster.

    `settings` has three values: the modularity's resolution divided by the sum of all degrees, the
    limit on `cluster_volumes`, and whether all movers choose at the same time. If they do not, each
    move is written to `clusters` and `cluster_volumes` before the next mover chooses.
    """
    starts, neighbours, weights = rows
    scale, max_volume, is_simultaneous = settings
    for i in range(len(movers)):
        _prefetch_movers(starts, neighbours, movers, i, clusters, cluster_volumes, weight_to)
        row = movers[i]
        itself = mover_indices[i]
        old = clusters[itself]
        for edge in range(starts[row], starts[row + 1]):
            weight = weights[edge] if len(weights) else 1
            weight_to[clusters[neighbours[edge]]] += weight * (neighbours[edge] != itself)

        penalty = scale * volumes[row]
        best = old
        best_gain = weight_to[old] - penalty * (cluster_volumes[old] - volumes[row])
        weight_to[old] = 0
        for edge in range(starts[row], starts[row + 1]):
            cluster = clusters[neighbours[edge]]
            gain = weight_to[cluster] - penalty * cluster_volumes[cluster]
            # `&` and `|` avoid the branches of `and` and `or`, which are hard to predict here.
            wins_tie = (gain == best_gain) & (best != old) & (cluster < best)
            is_untried = weight_to[cluster] != 0
            has_room = cluster_volumes[cluster] + volumes[row] <= max_volume
            if ((gain > best_gain) | wins_tie) & is_untried & has_room:
                best = cluster
                best_gain = gain
            weight_to[cluster] = 0

        picked[i] = best
        if not is_simultaneous:
            cluster_volumes[old] -= volumes[row]
            cluster_volumes[best] += volumes[row]
            clusters[itself] = best


@inlined
def _prefetch_movers(
    starts: Array,
    neighbours: Array,
    movers: Array,
    i: int,
    clusters: Array,
    cluster_volumes: Array,
    weight_to: Array,
) -> None:
    """Prefetch the data of the next vertices, in stages, as each read gives the next address."""
    last = len(movers) - 1
    prefetch(starts, movers[min(i + 8, last)])
    prefetch(neighbours, starts[movers[min(i + 4, last)]])
    row = movers[min(i + 2, last)]
    for edge in range(starts[row], starts[row + 1]):
        prefetch(clusters, neighbours[edge])
    row = movers[min(i + 1, last)]
    for edge in range(starts[row], starts[row + 1]):
        prefetch(weight_to, clusters[neighbours[edge]])
        prefetch(cluster_volumes, clusters[neighbours[edge]])


@compiled
def merge_clusters(
    rows: tuple[Array, Array, Array],
    members: Array,
    member_clusters: Array,
    clusters: Array,
    last_entry: Array,
    merged: tuple[Array, Array, Array],
) -> None:
    """Write one row for each cluster, with the total weight of its edges to each other cluster.

    `members` lists the rows to merge, with those of one cluster adjacent, and `member_clusters` has
    their clusters. `clusters` maps neighbours to clusters, and edges to a negative one are left
    out. `last_entry` is scratch space with -1 for each cluster. `merged` receives the new rows as
    starts, neighbours and weights, and its first start must be 0.
    """
    starts, neighbours, weights = rows
    new_starts, new_neighbours, new_weights = merged
    last = len(members) - 1
    new_row = 0
    written = 0
    for i in range(len(members)):
        prefetch(starts, members[min(i + _PREFETCH_DISTANCE, last)])
        prefetch(neighbours, starts[members[min(i + _PREFETCH_DISTANCE // 2, last)]])
        upcoming = members[min(i + 2, last)]
        for edge in range(starts[upcoming], starts[upcoming + 1]):
            prefetch(clusters, neighbours[edge])
        row = members[i]
        for edge in range(starts[row], starts[row + 1]):
            prefetch(last_entry, clusters[neighbours[edge]])

        if i > 0 and member_clusters[i] != member_clusters[i - 1]:
            new_row += 1
        for edge in range(starts[row], starts[row + 1]):
            other = clusters[neighbours[edge]]
            weight = weights[edge] if len(weights) else 1
            if other < 0 or other == member_clusters[i]:
                continue
            entry = last_entry[other]
            if entry >= new_starts[new_row]:  # The new row has an edge to that cluster already.
                new_weights[entry] = min(new_weights[entry] + weight, _MAX_WEIGHT)
            else:
                last_entry[other] = written
                new_neighbours[written] = other
                new_weights[written] = weight
                written += 1
        new_starts[new_row + 1] = written
