"""The inner loop, compiled by Numba. It does not depend on the order of a row's entries."""

from spark_bis.engine.api import Array
from spark_bis.engine.api.kernels import compiled, prefetch, unsigned


@compiled
def close_triangles(
    own_lists: tuple[Array, Array, Array],
    middle_lists: tuple[Array, Array, Array],
    first_middle: int,
    own_ghosts: Array,
    marks: Array,
    sums: Array,
) -> None:
    """Find triangles, and add to `sums[corner, 0]` the value of the edge opposite each corner.

    Both tuples have the starts, the entries and the values of edges that lead to a vertex of higher
    degree. `own_lists` has a row for each vertex of this worker, and `middle_lists` one for each
    ghost from `first_middle` on. We find the triangles whose lowest corner is a vertex of this
    worker and whose middle corner is one of those ghosts.

    If `sums` has a second column, it counts the other corners that have a larger vertex number.
    """
    starts, entries, values = own_lists
    middle_starts, tops, middle_values = middle_lists
    for row in range(len(own_ghosts)):
        lowest = own_ghosts[row]
        for entry in range(starts[row], starts[row + 1]):
            marks[entries[entry]] = values[entry]
            if 0 <= entries[entry] - first_middle < len(middle_starts) - 1:
                prefetch(tops, middle_starts[entries[entry] - first_middle])
        lowest_sum = 0
        for entry in range(starts[row], starts[row + 1]):
            middle = entries[entry]
            middle_row = middle - first_middle
            if not 0 <= middle_row < len(middle_starts) - 1:
                continue
            middle_sum = 0
            value = values[entry]
            for top_entry in range(middle_starts[middle_row], middle_starts[middle_row + 1]):
                mark = marks[unsigned(tops[unsigned(top_entry)])]
                if mark:
                    top = tops[top_entry]
                    lowest_sum += middle_values[top_entry]
                    middle_sum += mark
                    sums[top, 0] += value
                    if sums.shape[1] > 1:
                        sums[min(lowest, middle), 1] += 1
                        sums[min(lowest, top), 1] += 1
                        sums[min(middle, top), 1] += 1
            sums[middle, 0] += middle_sum
        sums[lowest, 0] += lowest_sum
        for entry in range(starts[row], starts[row + 1]):
            marks[entries[entry]] = 0
