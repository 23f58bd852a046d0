"""The ways in which an attempt can fail such that the launcher has something else to try."""

from spark_bis.errors import BisError


class GraphTooLarge(BisError):
    """A worker's edges and vertices need more memory than its task may use."""

    def __init__(self, need: int) -> None:
        super().__init__(need)
        self.need = need


class LessMemoryThanPlanned(BisError):
    """A task has found a limit on its memory that Spark's settings did not show."""

    def __init__(self, available: int) -> None:
        super().__init__(available)
        self.available = available


class DiskFull(BisError):
    """A task could not write to its executor's local folder."""

    def __init__(self, folder: str, written: int) -> None:
        super().__init__(folder, written)
        self.folder = folder
        self.written = written


class TooFewSlots(Exception):
    """The tasks of the workers did not all start before the deadline."""

    def __init__(self, started: int) -> None:
        super().__init__(started)
        self.started = started


class Unreachable(ConnectionError):
    """The workers cannot open their ports or connect to each other."""


class DriverUnreachable(Unreachable):
    """A task cannot connect to the port at which the workers meet."""


class WorkerLost(ConnectionError):
    """A worker's process died or stopped answering in the middle of a run."""


class InputChanged(BisError):
    """Spark rebuilt lost rows from a query that now gives other rows."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "lost data was rebuilt from a query that now gives other rows, so the run cannot go "
            "on; write the input to files first, and read it from there"
        )


class ResultLost(BisError):
    """Spark tried to recompute part of a result that only all workers together can compute."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "the result was lost with the executors that held it, and Spark cannot recompute it; "
            "run the algorithm again. To keep results safe, write them out at once, or call "
            "sparkContext.setCheckpointDir first"
        )
