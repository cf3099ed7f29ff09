"""The interface through which commands report progress and messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol


class ProgressCallback(Protocol):
    """A callback that advances a progress bar by `n` units and displays `note` next to it."""

    def __call__(self, n: int = 1, note: str = "") -> None: ...


class Progress:
    """A no-op progress reporter. The subclass `cli.console.Console` writes to the terminal."""

    @contextmanager
    def open_bar(self, label: str, total: int | None, unit: str) -> Iterator[ProgressCallback]:
        """Open a progress bar for one stage and yield its callback. `total` is None if unknown."""
        yield lambda n=1, note="": None

    def track_frames[Item](self, frames: Iterable[Item], label: str, total: int | None) -> Iterator[Item]:
        """Yield `frames`, advancing a progress bar for each."""
        with self.open_bar(label, total, "frame") as advance:
            for frame in frames:
                advance()
                yield frame

    def info(self, text: str) -> None:
        """Log `text` at the default verbosity."""

    def debug(self, text: str) -> None:
        """Log `text` in verbose mode only."""

    def warn(self, text: str) -> None:
        """Log a warning about a condition that may degrade the result."""
