"""The formats besides delimited text. Each is one file, and a line here; the first to fit wins."""

from spark_bis.readers.formats import (
    adjacency,
    dimacs,
    graph_files,
    json_files,
    matrices,
    matrix_market,
    metis,
    pajek,
    printed,
)

FORMATS = {
    "json-document": json_files.DOCUMENT,
    "json": json_files.LINES,
    "graphml": graph_files.GRAPHML,
    "gexf": graph_files.GEXF,
    "gml": graph_files.GML,
    "pajek": pajek.PAJEK,
    "mtx": matrix_market.MATRIX_MARKET,
    "dimacs": dimacs.DIMACS,
    "ntriples": printed.TRIPLES,
    "tuples": printed.TUPLES,
    "multiline-adjlist": adjacency.MULTILINE,
    "networkx": printed.NETWORKX,
    "metis": metis.METIS,
    "matrix": matrices.MATRIX,
    "edge-index": matrices.EDGE_INDEX,
    "sif": adjacency.SIF,
    "adjlist": adjacency.LISTS,
}
