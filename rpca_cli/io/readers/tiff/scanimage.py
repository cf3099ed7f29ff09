"""ScanImage metadata. From fastest to slowest, pages vary by channel, frame within a slice, slice and volume."""

import re
import struct
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import tifffile

from rpca_cli.io.readers.tiff.metadata import parse_interval, parse_positive_float
from rpca_cli.io.readers.tiff.pages import TiffPageReader

_SETTING_PATTERN = re.compile(r"(?:^|[\r\n])(?:scanimage\.)?(?:SI\d?|state)\.([\w.]+) *= *([^\r\n]*)")
_FRAME_NUMBER_PATTERN = re.compile(r'(frameNumbers|frameNumberAcquisition)"? *[=:] *(\d{1,12})')
_MAGIC = 0x07030301  # Starts the settings block that follows the TIFF header, in ScanImage 2016 and later.
# The keys of each setting, newest first: ScanImage 2016 and later, 5, 4 and 3.
_CHANNEL_KEYS = ("hChannels.channelSave", "channelsSave")
_RATE_KEYS = ("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate")
_AVERAGING_KEYS = ("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave")
_FRAME_COUNT_KEYS = ("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
_SLICE_KEYS = ("hStackManager.actualNumSlices", "hStackManager.numSlices", "stackNumSlices", "acq.numberOfZSlices")
_FAST_Z_KEYS = ("hFastZ.enable", "fastZEnable")
_VOLUME_KEYS = ("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume")
_FLYBACK_KEYS = ("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames")


@dataclass(frozen=True)
class ScanImageAcquisition:
    """The settings that determine the page order and timing of a ScanImage recording."""

    channel_count: int
    slice_count: int  # Including flyback frames.
    frames_per_slice: int  # Frames saved at one slice before the next.
    interval: Fraction | None  # Seconds between time points.
    average_factor: int  # Frames scanned per saved frame.
    is_continuous: bool  # Whether scanning continues between slices, rather than pausing for the Z motor.

    @classmethod
    def from_tiff(cls, tiff: tifffile.TiffFile) -> ScanImageAcquisition:
        """Parse the settings in the header block and first page of `tiff`."""
        page = tiff.pages.first
        text = "\n".join([_read_settings_block(tiff), page.software, page.description])
        settings = dict(_SETTING_PATTERN.findall(text))

        def get_text(*names: str) -> str:
            return next((settings[name].strip() for name in names if name in settings), "")

        def get_int(*names: str) -> int:
            return int(parse_positive_float(get_text(*names)))

        channel_count = len(re.findall(r"\d+", get_text(*_CHANNEL_KEYS))) or get_int("acq.numberOfChannelsSave")
        channel_count = channel_count or sum(get_int(f"acq.savingChannel{number}") for number in range(1, 5))
        average_factor, is_fast_z = get_int(*_AVERAGING_KEYS) or 1, get_text(*_FAST_Z_KEYS) in ("true", "1")
        slice_count, frames_per_slice = get_int(*_SLICE_KEYS) or 1, get_int(*_FRAME_COUNT_KEYS) // average_factor
        if is_fast_z:
            frames_per_slice = max(1, get_int(_FRAME_COUNT_KEYS[0]) // average_factor)
            if frames_per_slice == 1:
                slice_count = get_int(*_VOLUME_KEYS) or slice_count + get_int(*_FLYBACK_KEYS)
        if get_text("hStackManager.enable") in ("false", "0") or slice_count == 1 or not frames_per_slice:
            slice_count = frames_per_slice = 1
        rate = parse_positive_float(get_text(*_RATE_KEYS))
        period = 1 / rate if rate else parse_positive_float(get_text("hRoiManager.scanFramePeriod"))
        # The duration of a motor move is unknown, so a volume without fast Z gets 0 periods and no interval.
        periods_per_frame = 1 if slice_count == 1 or frames_per_slice > 1 else slice_count * is_fast_z
        interval = parse_interval(period * average_factor * periods_per_frame)
        is_continuous = is_fast_z or slice_count == 1
        return cls(channel_count or 1, slice_count, frames_per_slice, interval, average_factor, is_continuous)

    def compute_page_ordinals(self, file: TiffPageReader, next_ordinal: int) -> np.ndarray:
        """Return the zero-based index of each page of `file` within its acquisition.

        `next_ordinal` is the index of the first page if `file` continues the previous file, which is assumed when pages
        have no frame numbers.
        """
        pages = np.arange(file.page_count)
        first_number = self._read_frame_number(file, 0)
        if first_number is None or self.channel_count * self.slice_count == 1:
            return next_ordinal + pages
        if not self.is_continuous:  # ScanImage versions differ in how they count frames during motor moves.
            return pages if first_number <= self.average_factor else next_ordinal + pages
        saved_frames = pages // self.channel_count
        last_number = self._read_frame_number(file, file.page_count - 1) or first_number
        # Frame numbers count either scanned frames or saved frames.
        step = self.average_factor if last_number - first_number >= saved_frames[-1] * self.average_factor else 1
        if last_number == first_number or last_number - first_number == saved_frames[-1] * step:
            return (first_number - 1) // step * self.channel_count + pages
        numbers = np.array([self._read_frame_number(file, page) or 0 for page in range(file.page_count)])
        return (numbers - 1) // step * self.channel_count + pages % self.channel_count

    def _read_frame_number(self, file: TiffPageReader, page_index: int) -> int | None:
        """Return the one-based frame number of a page, or None. A motor move may reset the acquisition's count."""
        numbers = dict(_FRAME_NUMBER_PATTERN.findall(file.read_description(page_index)))
        number = numbers.get("frameNumberAcquisition") if self.is_continuous else None
        return int(number or numbers.get("frameNumbers", 0)) or None


def _read_settings_block(tiff: tifffile.TiffFile) -> str:
    file = tiff.filehandle
    file.seek(16)
    magic, _, size, _ = struct.unpack("<4I", file.read(16))
    return file.read(min(size, file.size)).decode(errors="replace") if magic == _MAGIC else ""
