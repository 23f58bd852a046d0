"""Ranks of the systems, and the time and memory that building them takes."""

import math
import resource
from functools import partial

import spark_bis as bis
from benchmarks.harness import Table, seconds, verdict
from spark_bis.systems.bounds import grid_bound


def main() -> None:
    slowest = max(seconds(partial(bis.build_system, k)) for k in range(1, 1025))
    largest = seconds(partial(bis.build_system, 32768))
    table = Table(
        "systems", "k", "sqrt k", "ours", "max", "paper", "paper max", "2D max", "built as"
    )
    for k in (32, 64, 128, 200, 256, 512, 1024, 2048, 32768):
        best, paper = (bis.build_system(k, construction=c) for c in ("best", "paper"))
        ranks = best.average_rank, best.max_rank, paper.average_rank, paper.max_rank
        table.add(k, math.sqrt(k), *ranks, grid_bound(k), best.name)
    verdict("seconds for the slowest k up to 1024", slowest, 1)
    verdict("seconds at k = 32,768", largest, 30)
    verdict("peak GB on Linux", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 1)


if __name__ == "__main__":
    main()
