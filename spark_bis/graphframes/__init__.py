"""GraphFrames' own class, with its algorithms on our engine.

from spark_bis.graphframes import GraphFrame
"""

from spark_bis.graphframes.graph_frame import GraphFrame

__all__ = ["GraphFrame"]
