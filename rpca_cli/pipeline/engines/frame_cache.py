"""Reading a source for two passes. A short clip is decoded once and cached; a longer one is decoded for each pass."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol

from rpca_cli.arrays import Array
from rpca_cli.errors import InputError
from rpca_cli.imaging.normalization import get_thumbnail_size
from rpca_cli.io.frame import Frame
from rpca_cli.io.source import Source
from rpca_cli.runtime.parallel import prefetch_items

_MAX_CACHE_BYTES = 1 << 30


class FirstPassReader(Protocol):
    """The frame access that the first pass needs."""

    def scan_frames(self) -> Iterator[tuple[Frame, Array]]:
        """Yield each frame, possibly downscaled, with its gray thumbnail."""

    def reread_frames(self, start: int, stop: int) -> Iterator[Frame]:
        """Yield the frames [start, stop) that were scanned. Successive calls must request later ranges."""


class CachingFrameReader:
    """A `FirstPassReader` that caches `reduce_frame(index, frame)` of every frame if all fit in `cache_bytes`.

    If `prefetch_frames` is not 0, a separate thread decodes that many frames ahead of the first pass.
    """

    def __init__(
        self, source: Source, cache_bytes: int, prefetch_frames: int, reduce_frame: Callable[[int, Frame], Frame]
    ) -> None:
        self._source = source
        self._prefetch_frames = prefetch_frames
        self._reduce_frame = reduce_frame
        # Without a frame count, a long clip would fill the whole cache before it proved too long.
        self._cache_bytes = min(cache_bytes, _MAX_CACHE_BYTES if source.frame_count else _MAX_CACHE_BYTES // 8)
        self._cache: list[Frame] | None = []  # None once the clip is known not to fit.
        self._reread_iterator = enumerate(self.replay_frames())  # Started only if the camera moves.

    def scan_frames(self) -> Iterator[tuple[Frame, Array]]:
        expected_count = self._source.frame_count or 0
        frames = self._source.iter_frames()
        size = get_thumbnail_size(self._source.width, self._source.height)
        cached_bytes = 0
        for index, frame in enumerate(
            prefetch_items(frames, self._prefetch_frames) if self._prefetch_frames else frames
        ):
            retained_frame = frame
            if self._cache is not None:
                retained_frame = self._reduce_frame(index, frame)
                self._cache.append(retained_frame)
                cached_bytes += retained_frame.nbytes
                # Extrapolate from the second frame, since the first keeps its full size for the preview.
                predicted_bytes = expected_count * retained_frame.nbytes if index == 1 else 0
                if max(cached_bytes, predicted_bytes) > self._cache_bytes:
                    self._cache = None
            yield retained_frame, frame.get_thumbnail(*size)

    def reread_frames(self, start: int, stop: int) -> Iterator[Frame]:
        for index, frame in self._reread_iterator:
            if index >= start:
                yield frame
            if index == stop - 1:
                return
        raise create_changed_error(self._source)

    def replay_frames(self) -> Iterator[Frame]:
        """Yield all frames again, trailing the first pass. If the cache is dropped, continue from the file."""
        index = 0
        while self._cache is not None:
            if index == len(self._cache):
                return
            yield self._cache[index]
            index += 1
        yield from islice(self._source.iter_frames(), index, None)


def create_changed_error(source: Source) -> InputError:
    """Return the error for two passes that read different frames."""
    return InputError(f"{source.label}: was modified between the two passes; run again when it is completely written")
