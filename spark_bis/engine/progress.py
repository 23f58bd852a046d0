"""Where a long job says what it is doing."""

from collections.abc import Callable

Progress = Callable[[str], object]
