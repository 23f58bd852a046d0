"""Check where the jumps of a personalized PageRank are to land."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bis.algorithms.inputs.columns import (
    checked_amount,
    id_array,
    ids_like,
    listed_ids,
    task_ids,
)
from spark_bis.algorithms.running import OpenGraph, VertexRows
from spark_bis.checks import to_float
from spark_bis.errors import BisError, brief


def jumps_from_frame(graph: OpenGraph, frame: DataFrame) -> VertexRows:
    """Return the ids and the weights in a DataFrame."""
    ends = ids_like(frame, "id", graph, graph.drop_nulls)
    has_weights = "weight" in map(str.lower, frame.columns)
    weight = checked_amount(frame, "weight", "weight") if has_weights else F.lit(1.0)
    rows = ends.frame.select(task_ids(ends, ends.ids[0]).alias("id"), weight.alias("weight"))
    return VertexRows(rows, [np.empty(0)])


def jumps_from_ids(graph: OpenGraph, personalization: Any) -> list[Any]:
    """Return the ids and the weights of a list of ids, or of a dict from ids to weights."""
    is_mapping = isinstance(personalization, Mapping)
    if hasattr(personalization, "items") and not is_mapping:
        raise BisError(
            f"personalization is a pandas {type(personalization).__name__}, which may mean ids or "
            "weights; pass series.to_dict() for weights by id, or series.tolist() for ids"
        )
    ids = id_array(listed_ids(personalization, graph, "personalization"), graph.id_kind)
    weights = list(personalization.values()) if is_mapping else [1] * len(ids)
    for weight in weights:
        if not 0 <= to_float(weight) < math.inf:
            raise BisError(
                f"personalization must map ids to finite numbers from 0 up, got {brief(weight)}"
            )
    return [ids, np.array(weights, np.float64)]
