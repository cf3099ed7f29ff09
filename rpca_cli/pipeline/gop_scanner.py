"""Decode a video once, in parallel by GOP, and summarize it as blocks of frames for the motion gate.

GOPs are decoded on threads or on a cluster. If the stream does not allow that, sequential decoding takes over. The
scanner caches the frames of the blocks with the largest temporal range, which the second pass most likely needs, and
decodes any others again.

While a GOP shows no motion, up to every second frame is not decoded. No object is lost by that: a detection in a single
short frame is never a track, and one in two consecutive frames is in a decoded frame.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import batched, groupby, islice
from statistics import median
from typing import TYPE_CHECKING, cast

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.background.motion_gate import TemporalMinMax
from rpca_cli.background.parameters import MotionGateParameters
from rpca_cli.imaging.normalization import get_thumbnail_size
from rpca_cli.imaging.resizing import Size
from rpca_cli.io.frame import DownscaledFrame, Frame, FrameMetadata
from rpca_cli.io.pixel_format import saturate_cast
from rpca_cli.io.readers.video.gop import EncodedFrame, IrregularStreamError, decode_frames, decode_gop_frames
from rpca_cli.io.readers.video.source import VideoSource
from rpca_cli.pipeline.engines.frame_cache import create_changed_error
from rpca_cli.pipeline.memory_planning import GopScanPlan
from rpca_cli.pipeline.tracking_stage import QuietRange
from rpca_cli.registration.segments import is_sampled_index
from rpca_cli.runtime.parallel import prefetch_items, run_single_threaded, run_tasks
from rpca_cli.segmentation.masker import Masker

if TYPE_CHECKING:
    from distributed import Client

_TASKS_PER_THREAD = 3  # Queued on a cluster, so that its workers stay busy while this process fits a model.

type _ScannedFrame = tuple[Frame, Array]  # A frame at the working size, or deferred, with its gray thumbnail.


def map_on_workers[Item, Value](
    function: Callable[[Item], Value], items: Iterable[Item], client: Client | None, threads: int
) -> Generator[tuple[Item, Value]]:
    """Yield (item, function(item)) in order, computed on the cluster of `client`, or else on local threads."""
    if client is None:
        return run_tasks(function, items, client=None, workers=threads)
    single_threaded = partial(run_single_threaded, function)
    return run_tasks(single_threaded, items, client=client, workers=1, queue_depth=_TASKS_PER_THREAD)


class DeferredFrame(Frame):
    """A frame that was skipped or left on a worker. `proxy` supplies thumbnails; any larger request decodes it."""

    nbytes = 0
    decode: Callable[[], Frame]  # Returns the frame at the working size. `GopScanner` sets it.

    def __init__(self, frame: Frame | EncodedFrame, proxy: Frame, thumbnail_size: Size) -> None:
        super().__init__(frame.time, pts=frame.pts)
        self._proxy = proxy
        self._thumbnail_size = thumbnail_size

    @cached_property
    def _decoded_frame(self) -> Frame:
        return self.decode()

    def get_pixels(self) -> Array:
        return self._decoded_frame.get_pixels()

    def get_downscaled(self, width: int, height: int) -> Array:
        frame = self._proxy if (width, height) == self._thumbnail_size else self._decoded_frame
        return frame.get_downscaled(width, height)

    def get_thumbnail(self, width: int, height: int) -> Array:
        return self._proxy.get_thumbnail(width, height)


@dataclass(frozen=True)
class FrameBlock:
    """Consecutive frames that the motion gate tests together."""

    start: int  # Index of the first frame.
    frames: list[Frame]  # At the working size, or deferred.
    thumbnails: list[Array]
    min_max: TemporalMinMax  # Over the frames that were not skipped.


@dataclass(frozen=True, eq=False)
class GopFrames:
    """The selected frames of one GOP."""

    start: int  # Index of the first frame.
    frames: list[EncodedFrame]


class _MotionDetectedError(Exception):
    """Motion appeared in a GOP after some of its frames had been skipped."""


class BlockBuilder:
    """Decodes frames and groups them into blocks. It is picklable.

    Only a frame that lasts less than `max_skip_seconds` may be skipped.
    """

    def __init__(
        self, masker: Masker, dtype: np.dtype, parameters: MotionGateParameters, max_skip_seconds: float
    ) -> None:
        self.dtype = dtype
        self._full_size, self._working_size = masker.full_size, masker.working_size
        self._thumbnail_size = get_thumbnail_size(*masker.full_size)
        self._ignore_mask = masker.working_ignore_mask
        self._parameters = parameters
        self._max_skip_seconds = max_skip_seconds

    def downscale_frame(self, frame: Frame) -> Frame:
        return DownscaledFrame(frame, self._working_size, self._full_size, self.dtype)

    def iter_decoded(self, frames: Iterable[Frame | EncodedFrame]) -> Iterator[Frame]:
        """Yield `frames`, with the encoded ones decoded at the working size."""
        for is_encoded, members in groupby(frames, lambda frame: isinstance(frame, EncodedFrame)):
            if is_encoded:
                yield from map(self.downscale_frame, decode_frames(cast(Iterator[EncodedFrame], members)))
            else:
                yield from cast(Iterator[Frame], members)

    def iter_blocks(self, frames: Iterable[Frame], start: int) -> Iterator[FrameBlock]:
        """Group decoded `frames`, the first of which has index `start`."""
        return self._group_into_blocks(map(self._scan_frame, frames), start)

    def scan_gop(self, gop: GopFrames) -> list[FrameBlock]:
        """Decode `gop` with frame skipping, or in full if it contains motion."""
        with suppress(_MotionDetectedError):
            return list(self._group_into_blocks(self._decode_with_skipping(gop), gop.start))
        return list(self.iter_blocks(decode_frames(gop.frames), gop.start))

    def scan_gop_on_worker(self, gop: GopFrames) -> list[FrameBlock]:
        """Like `scan_gop`, but defer all frames except the likely sample frames, to reduce the transfer."""
        return [
            replace(block, frames=[self._defer_frame(*item) for item in enumerate(block.frames, block.start)])
            for block in self.scan_gop(gop)
        ]

    def _scan_frame(self, frame: Frame) -> _ScannedFrame:
        """Downscale `frame`. Call this right after decoding, while the frame is in the CPU cache."""
        return self.downscale_frame(frame), frame.get_thumbnail(*self._thumbnail_size)

    def _get_masked_image(self, frame: Frame) -> Array:
        """Return the image at the working size, with 0 in the ignored and the missing pixels."""
        image = frame.get_downscaled(*self._working_size)
        if image.dtype.kind == "f":
            image = saturate_cast(image, np.uint8) if self.dtype == np.uint8 else np.nan_to_num(image)
        return image if self._ignore_mask is None else image * ~self._ignore_mask[..., None]

    def _defer_frame(self, index: int, frame: Frame) -> Frame:
        if self._is_likely_sample(index):
            return frame
        proxy = DownscaledFrame(frame, self._thumbnail_size, self._full_size, self.dtype)
        return DeferredFrame(frame, proxy, self._thumbnail_size)

    def _is_likely_sample(self, index: int) -> bool:
        return is_sampled_index(index, self._parameters.sample_stride)

    def _group_into_blocks(self, scanned_frames: Iterator[_ScannedFrame], start: int) -> Iterator[FrameBlock]:
        for members in batched(scanned_frames, self._parameters.block_size, strict=False):
            frames, thumbnails = [frame for frame, _ in members], [thumbnail for _, thumbnail in members]
            images = [self._get_masked_image(frame) for frame in frames if not isinstance(frame, DeferredFrame)]
            yield FrameBlock(start, frames, thumbnails, TemporalMinMax.from_images(images, self._parameters))
            start += len(members)

    def _decode_with_skipping(self, gop: GopFrames) -> Iterator[_ScannedFrame]:
        """Yield the GOP's frames, skipping some while there is no motion.

        A skipped frame reuses the previous thumbnail, which would shift a shot boundary. So motion after a skipped
        frame raises `_MotionDetectedError`.
        """
        skip_pts = self._select_skippable_pts(gop)
        has_skipped = False
        frames = decode_gop_frames(gop.frames, skip_pts)
        decoded, thumbnail = self._scan_frame(cast(Frame, next(frames)))
        first_image = self._get_masked_image(decoded)
        threshold = self._parameters.motion_threshold * float(first_image[::4].mean())
        yield decoded, thumbnail
        for frame in frames:
            if isinstance(frame, EncodedFrame):
                has_skipped = True
                yield DeferredFrame(frame, decoded, self._thumbnail_size), thumbnail
            else:
                decoded, thumbnail = self._scan_frame(frame)
                if skip_pts and cv2.norm(self._get_masked_image(decoded), first_image, cv2.NORM_INF) > threshold:
                    skip_pts.clear()
                yield decoded, thumbnail
            if has_skipped and not skip_pts:
                raise _MotionDetectedError

    def _select_skippable_pts(self, gop: GopFrames) -> set[int]:
        """Return the timestamps of the frames to skip, no two of which are adjacent.

        Frames late in decode order are preferred, since those are the non-reference B-frames.
        """
        parameters, frames = self._parameters, gop.frames
        packets = frames[0].gop.packets
        decode_order = {packet.pts: rank for rank, packet in enumerate(packets)}
        candidates = range(parameters.first_skippable_index, len(frames) - 1)
        selected: set[int] = set()
        for index in sorted(candidates, key=lambda index: -decode_order[frames[index].pts]):
            is_interior = 0 < index % parameters.block_size < parameters.block_size - 1
            is_short = float(frames[index + 1].time - frames[index].time) < self._max_skip_seconds
            if is_interior and is_short and selected.isdisjoint((index - 1, index + 1)):
                selected.add(index)

        pts_values = [frames[index].pts for index in selected if not self._is_likely_sample(gop.start + index)]
        packet_sizes = {pts: len(packets[decode_order[pts]].data) for pts in pts_values}
        max_packet_bytes = parameters.max_packet_size_ratio * median(packet_sizes.values() or [0])
        return {pts for pts, size in packet_sizes.items() if size <= max_packet_bytes}


@dataclass
class BlockRecord:
    """What the scanner retains of a block until the second pass has finished it."""

    indices: range
    frames: list[FrameMetadata]
    is_demuxed: bool  # True if it was decoded by GOP, and False if sequentially.
    max_range: float  # Largest temporal range of any pixel.
    min_max: TemporalMinMax | None  # None once the block has been gated.
    cached_frames: list[Frame] | None  # At the working size.

    def intersect_range(self, indices: range) -> range:
        return range(max(indices.start, self.indices.start), min(indices.stop, self.indices.stop))


class GopScanner:
    """The `FirstPassReader` of the motion gate. It decodes on the cluster of `client`, or else on `threads` threads."""

    def __init__(
        self, source: VideoSource, block_builder: BlockBuilder, plan: GopScanPlan, threads: int, client: Client | None
    ) -> None:
        self._source = source
        self._block_builder = block_builder
        self._plan = plan
        self._threads = threads
        self._client = client
        self._records: deque[BlockRecord] = deque()
        self._registration_reader = _SequentialReader(source, block_builder, plan)
        self._separation_reader = _SequentialReader(source, block_builder, plan)
        self._decode_gop = lru_cache(maxsize=1)(lambda gop: list(block_builder.iter_decoded(gop.frames)))

    def scan_frames(self) -> Iterator[tuple[Frame, Array]]:
        blocks = (zip(block.frames, block.thumbnails, strict=True) for block in self._iter_blocks())
        return self._source.iter_with_count(item for block in blocks for item in block)

    def reread_frames(self, start: int, stop: int) -> Iterator[Frame]:
        return self._block_builder.iter_decoded(self._iter_frames(range(start, stop), self._registration_reader))

    def read_for_separation(self, indices: range) -> Iterator[Frame | EncodedFrame]:
        """Yield the frames of `indices`, encoded unless cached. Successive calls must request later ranges."""
        return self._iter_frames(indices, self._separation_reader)

    def get_quiet_range(self, indices: range) -> QuietRange:
        frames = [
            record.frames[index - record.indices.start]
            for record in self.find_records(indices)
            for index in record.intersect_range(indices)
        ]
        return QuietRange(indices.start, frames)

    def find_records(self, indices: range) -> list[BlockRecord]:
        """Return the records that overlap `indices`."""
        return [record for record in self._records if record.intersect_range(indices)]

    def discard_records(self, stop: int) -> None:
        """Free the records that end at or before the frame index `stop`."""
        while self._records and self._records[0].indices.stop <= stop:
            self._records.popleft()

    def _iter_blocks(self) -> Iterator[FrameBlock]:
        frame_count = 0
        with suppress(IrregularStreamError):
            for block in self._iter_gop_blocks():
                self._record_block(block, is_demuxed=True)
                frame_count += len(block.frames)
                yield block
            return
        blocks = self._block_builder.iter_blocks(islice(self._source.iter_frames(), frame_count, None), frame_count)
        for block in prefetch_items(blocks, 1) if self._threads > 1 else blocks:
            self._record_block(block, is_demuxed=False)
            yield block

    def _iter_gop_blocks(self) -> Iterator[FrameBlock]:
        gops = _group_by_gop(self._source.iter_encoded_frames(self._plan.max_gop_frames))
        scan_gop = self._block_builder.scan_gop_on_worker if self._client else self._block_builder.scan_gop
        with closing(map_on_workers(scan_gop, gops, self._client, self._threads)) as outputs:
            for gop, blocks in outputs:
                for block in blocks:
                    for index, frame in enumerate(block.frames, block.start):
                        if isinstance(frame, DeferredFrame):
                            frame.decode = partial(self._decode_frame, gop, index)
                    yield block

    def _decode_frame(self, gop: GopFrames, index: int) -> Frame:
        return self._decode_gop(gop)[index - gop.start]

    def _record_block(self, block: FrameBlock, is_demuxed: bool) -> None:
        """Add a record, and evict the cached frames of the blocks with the smallest range beyond the plan's limit."""
        indices = range(block.start, block.start + len(block.frames))
        metadata = [frame.copy_metadata() for frame in block.frames]
        cached_frames = None if any(isinstance(frame, DeferredFrame) for frame in block.frames) else block.frames
        max_range = block.min_max.compute_max_range()
        self._records.append(BlockRecord(indices, metadata, is_demuxed, max_range, block.min_max, cached_frames))
        free_frames = self._plan.max_cached_frames
        for record in sorted((item for item in self._records if item.cached_frames), key=lambda item: -item.max_range):
            free_frames -= len(record.indices)
            if free_frames < 0:
                record.cached_frames = None

    def _iter_frames(self, indices: range, reader: _SequentialReader) -> Iterator[Frame | EncodedFrame]:
        for record in self.find_records(indices):
            cache = record.cached_frames
            for index in record.intersect_range(indices):
                offset = index - record.indices.start
                yield cache[offset] if cache else reader.read_frame(index, record.is_demuxed, record.frames[offset])


def _group_by_gop(frames: Iterator[EncodedFrame]) -> Iterator[GopFrames]:
    start = 0
    for _, members in groupby(frames, lambda frame: frame.gop):
        gop = GopFrames(start, list(members))
        yield gop
        start += len(gop.frames)


class _SequentialReader:
    """A forward-only reader that trails the scanner. It passes over demuxed frames without decoding them."""

    def __init__(self, source: VideoSource, block_builder: BlockBuilder, plan: GopScanPlan) -> None:
        self._source = source
        self._block_builder = block_builder
        self._demuxed_frames = enumerate(source.iter_encoded_frames(plan.max_gop_frames))
        self._decoded_frames = enumerate(source.iter_frames())

    def read_frame(self, index: int, is_demuxed: bool, expected: FrameMetadata) -> Frame | EncodedFrame:
        """Return frame `index`, which must have the time of `expected`. Indices must increase between calls."""
        with suppress(IrregularStreamError):
            for position, frame in self._demuxed_frames if is_demuxed else self._decoded_frames:
                if position == index and frame.time == expected.time:
                    return frame if isinstance(frame, EncodedFrame) else self._block_builder.downscale_frame(frame)
                if position >= index:
                    break
        raise create_changed_error(self._source)
