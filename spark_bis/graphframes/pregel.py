"""The builder that `GraphFrame.pregel` returns."""

from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bis.checks import check_int, check_switch
from spark_bis.errors import BisError, brief
from spark_bis.graphframes.messages import to_column
from spark_bis.graphframes.pregel_rounds import (
    ACTIVE,
    MESSAGE,
    PregelSettings,
    VertexColumn,
    run_pregel,
)
from spark_bis.spark.jobs import operation

_MAX_INT = 2**31 - 1


class Pregel:
    """GraphFrames' Pregel builder, which runs in Spark SQL with no jar and no checkpoint directory.

    Get one from `GraphFrame.pregel`. In each round, every edge sends messages to its ends, the
    messages to each vertex are aggregated, and the vertex's columns are updated. The helpers
    `msg`, `src`, `dst` and `edge` are interchangeable with those of `graphframes.lib.Pregel`.

    Parameters
    ----------
    vertices, edges : DataFrame
        The graph.
    """

    def __init__(self, vertices: DataFrame, edges: DataFrame) -> None:
        self._vertices = vertices
        self._edges = edges
        self._settings = PregelSettings()

    def setMaxIter(self, value: int) -> "Pregel":
        """Set the largest number of rounds.

        Parameters
        ----------
        value : int
            At least 1. The default is 10.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.max_rounds = check_int("maxIter", int(value), 1, _MAX_INT)
        return self

    def withVertexColumn(
        self, colName: str, initialExpr: Column | str, updateAfterAggMsgsExpr: Column | str
    ) -> "Pregel":
        """Add a column to the state of the vertices.

        Parameters
        ----------
        colName : str
            A name that the vertices do not have yet.
        initialExpr : Column or str
            The value before the first round, from the vertex's own columns.
        updateAfterAggMsgsExpr : Column or str
            The value after each round. It may read `msg()`, which is null if no message arrived.

        Returns
        -------
        Pregel
            This builder.
        """
        added = [column.name for column in self._settings.vertex_columns]
        if not isinstance(colName, str):
            raise BisError(f"colName must be a string, got {brief(colName)}")
        if colName in (*self._vertices.columns, *added, MESSAGE, ACTIVE):
            raise BisError(f"there already is a column {colName!r}; choose another colName")
        initial = to_column(initialExpr, "initialExpr")
        update = to_column(updateAfterAggMsgsExpr, "updateAfterAggMsgsExpr")
        self._settings.vertex_columns.append(VertexColumn(colName, initial, update))
        return self

    def sendMsgToSrc(self, msgExpr: Column | str) -> "Pregel":
        """Add a message that every edge sends to its source.

        Parameters
        ----------
        msgExpr : Column or str
            The message, from `src(...)`, `edge(...)` and `dst(...)`. A null is not sent.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.messages.append(("src", to_column(msgExpr, "msgExpr")))
        return self

    def sendMsgToDst(self, msgExpr: Column | str) -> "Pregel":
        """Add a message that every edge sends to its destination.

        Parameters
        ----------
        msgExpr : Column or str
            The message, from `src(...)`, `edge(...)` and `dst(...)`. A null is not sent.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.messages.append(("dst", to_column(msgExpr, "msgExpr")))
        return self

    def aggMsgs(self, aggExpr: Column | str) -> "Pregel":
        """Set how the messages to one vertex are combined.

        Parameters
        ----------
        aggExpr : Column or str
            An aggregate of `msg()`, such as `F.sum(Pregel.msg())`.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.aggregate = to_column(aggExpr, "aggExpr")
        return self

    def setEarlyStopping(self, value: bool) -> "Pregel":
        """Set whether to stop as soon as a round sends no message.

        Parameters
        ----------
        value : bool
            The default is False. The check costs a Spark job in each round.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.stop_without_messages = bool(value)
        return self

    def setStopIfAllNonActiveVertices(self, value: bool) -> "Pregel":
        """Set whether to stop as soon as no vertex is active.

        Parameters
        ----------
        value : bool
            The default is False. The check costs a Spark job in each round.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.stop_without_active_vertices = check_switch("value", value)
        return self

    def setInitialActiveVertexExpression(self, value: Column | str) -> "Pregel":
        """Set which vertices are active before the first round.

        Parameters
        ----------
        value : Column or str
            A condition on the vertex's own columns. By default all are active.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.initially_active = to_column(value, "value")
        return self

    def setUpdateActiveVertexExpression(self, value: Column | str) -> "Pregel":
        """Set which vertices are active after a round.

        Parameters
        ----------
        value : Column or str
            A condition on `msg()` and the state before the update. By default all are active.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.stays_active = to_column(value, "value")
        return self

    def setSkipMessagesFromNonActiveVertices(self, value: bool) -> "Pregel":
        """Set whether only edges with an active end send messages.

        Parameters
        ----------
        value : bool
            The default is False. If no message reads the destination's state, the active end
            has to be the source.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.skip_inactive_senders = check_switch("value", value)
        return self

    def required_src_columns(self, col_name: str, *col_names: str) -> "Pregel":
        """Limit the columns of the source vertex that messages can read.

        Parameters
        ----------
        col_name, *col_names : str
            The columns besides the ids. By default messages can read all columns.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.required_columns["src"] = [col_name, *col_names]
        return self

    def required_dst_columns(self, col_name: str, *col_names: str) -> "Pregel":
        """Limit the columns of the destination vertex that messages can read.

        Parameters
        ----------
        col_name, *col_names : str
            The columns besides the ids. By default messages can read all columns.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.required_columns["dst"] = [col_name, *col_names]
        return self

    def required_edge_columns(self, col_name: str, *col_names: str) -> "Pregel":
        """Limit the columns of the edge that messages can read.

        Parameters
        ----------
        col_name, *col_names : str
            The columns besides the ids. By default messages can read all columns.

        Returns
        -------
        Pregel
            This builder.
        """
        self._settings.required_columns["edge"] = [col_name, *col_names]
        return self

    def setCheckpointInterval(self, value: int) -> "Pregel":
        """Do nothing, because the query plan is cut after every round.

        Parameters
        ----------
        value : int
            Ignored.

        Returns
        -------
        Pregel
            This builder.
        """
        return self

    def setUseLocalCheckpoints(self, value: bool) -> "Pregel":
        """Do nothing, because no checkpoint directory is used.

        Parameters
        ----------
        value : bool
            Ignored.

        Returns
        -------
        Pregel
            This builder.
        """
        return self

    def setIntermediateStorageLevel(self, storage_level: StorageLevel) -> "Pregel":
        """Do nothing, because nothing is put in Spark's cache.

        Parameters
        ----------
        storage_level : StorageLevel
            Ignored.

        Returns
        -------
        Pregel
            This builder.
        """
        return self

    @operation("pregel", "preparing")
    def run(self) -> DataFrame:
        """Run the rounds.

        Returns
        -------
        DataFrame
            The vertices, with `_pregel_is_active` and the columns of `withVertexColumn`.

        Raises
        ------
        BisError
            If no vertex column, no message or no aggregate has been set.
        """
        if not self._settings.vertex_columns:
            raise BisError("there is no vertex state to update; call withVertexColumn before run")
        if not self._settings.messages:
            raise BisError("there is no message; call sendMsgToSrc or sendMsgToDst before run")
        if self._settings.aggregate is None:
            raise BisError("the messages have no aggregate; call aggMsgs before run")
        return run_pregel(self._vertices, self._edges, self._settings)

    @staticmethod
    def msg() -> Column:
        """Refer to a message in `aggMsgs`, or to the aggregated message in an update.

        Returns
        -------
        Column
            The message.
        """
        return F.col(MESSAGE)

    @staticmethod
    def src(colName: str) -> Column:
        """Refer to a column of the source vertex in a message.

        Parameters
        ----------
        colName : str
            The column's name.

        Returns
        -------
        Column
            That field of the struct `src`.
        """
        return F.col(f"src.{colName}")

    @staticmethod
    def dst(colName: str) -> Column:
        """Refer to a column of the destination vertex in a message.

        Parameters
        ----------
        colName : str
            The column's name.

        Returns
        -------
        Column
            That field of the struct `dst`.
        """
        return F.col(f"dst.{colName}")

    @staticmethod
    def edge(colName: str) -> Column:
        """Refer to a column of the edge in a message.

        Parameters
        ----------
        colName : str
            The column's name.

        Returns
        -------
        Column
            That field of the struct `edge`.
        """
        return F.col(f"edge.{colName}")
