"""GraphML, GEXF and GML, which NetworkX parses for us.

Each document is first edited to say that it is directed. NetworkX then returns every edge once,
with its ends in the order in which they are written.
"""

import io
import re
from collections.abc import Callable, Iterator
from typing import Any

from spark_bis.errors import BisError
from spark_bis.optional_imports import require
from spark_bis.readers.formats.definition import Edge, FileStart, Format


def _has_xml_tag(start: FileStart, tag: str) -> bool:
    return start.rows[0][0] == "<" and f"<{tag}" in "\n".join(start.rows[:50])[:20_000]


def _is_gml(start: FileStart) -> bool:
    top = "\n".join(start.rows[:6])[:2000]
    return bool(re.match(r'(?:(?i:creator|version)\s+(?:"[^"]*"|\S+)\s+)*graph\s*\[', top))


def _parse_graphml(text: str) -> Iterator[Edge]:
    text = _clean_xml(text).replace('edgedefault="undirected"', 'edgedefault="directed"')
    text = re.sub(r'(<edge\b[^<>]*?)\sdirected="\w+"', r"\1", text)
    return _edges_of(
        lambda nx: nx.parse_graphml(text, force_multigraph=True), _count_edge_tags(text)
    )


def _parse_gexf(text: str) -> Iterator[Edge]:
    text = re.sub(r'\s(defaultedgetype|type)="(undirected|directed|mutual)"', "", _clean_xml(text))
    text = re.sub(r"<graph(?=[\s>])", '<graph defaultedgetype="directed"', text)
    return _edges_of(lambda nx: nx.read_gexf(io.BytesIO(text.encode())), _count_edge_tags(text))


def _parse_gml(text: str) -> Iterator[Edge]:
    text = re.sub(r"(?m)^\s*(directed|multigraph)\s+[01]\s*$", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ directed 1 multigraph 1 ", text, count=1)

    def parse_with_labels(nx: Any) -> Any:
        graph = nx.parse_gml(text, label="id")
        labels = {node: label for node, label in graph.nodes(data="label") if label is not None}
        are_distinct = len(set(labels.values())) == len(graph)
        return nx.relabel_nodes(graph, labels) if are_distinct else graph

    return _edges_of(parse_with_labels, expected_edges=0)


def _clean_xml(text: str) -> str:
    """Remove the declaration and the comments. Refuse entities, which can exhaust the memory."""
    if re.search(r"<!ENTITY|<!DOCTYPE[^>]*\[", text):
        raise BisError("it defines XML entities, which are not supported; remove its DOCTYPE")
    return re.sub(r"(?s)\A\s*<\?xml.*?\?>|<!--.*?(?:-->|\Z)", "", text)


def _count_edge_tags(text: str) -> int:
    return len(re.findall(r"<edge[\s>]", text))


def _edges_of(parse: Callable[[Any], Any], expected_edges: int) -> Iterator[Edge]:
    """Yield the edges of the graph that `parse` returns when it is given the NetworkX module."""
    networkx = require("networkx", "GraphML, GEXF or GML", "formats")
    try:
        graph = parse(networkx)
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise BisError(f"it is damaged ({cause}); export it again") from None
    if graph.number_of_edges() < expected_edges:
        raise BisError(
            f"only {graph.number_of_edges():,} of its {expected_edges:,} edges can be read, "
            "because it holds several graphs or repeats edge ids; export one flat graph"
        )
    for src, dst, attributes in graph.edges(data=True):
        edge = {"src": str(src), "dst": str(dst)}
        for name, value in attributes.items():
            edge[f"{name}_2" if name in ("src", "dst") else name] = str(value)
        yield edge


GRAPHML = Format(lambda start: _has_xml_tag(start, "graphml"), parse=_parse_graphml)
GEXF = Format(lambda start: _has_xml_tag(start, "gexf"), parse=_parse_gexf)
GML = Format(_is_gml, parse=_parse_gml)
