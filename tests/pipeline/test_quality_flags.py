"""Flagged frames are merged into ranges, in whatever order they arrive."""

import numpy as np
import pytest

from rpca_cli.io.readers.stack import ArraySource
from rpca_cli.io.selection import FrameSelection
from rpca_cli.pipeline.engines.diagnostics import OfflineQualityLog, OnlineQualityLog


@pytest.fixture
def source():
    source = ArraySource(np.zeros((2, 4, 4), np.uint8))
    source.selection = FrameSelection(start=100, every=2)
    return source


def get_ranges(log):
    return [tuple(entry.values()) for entry in log.build_report()]


@pytest.mark.parametrize("seed", range(5))
def test_offline_log_merges_each_flag_separately(source, seed):
    flags = [(index, "unexplained") for index in (0, 10, 20, 31)] + [(15, "parallax"), (25, None)]
    log = OfflineQualityLog(source)
    for position in np.random.default_rng(seed).permutation(len(flags)):
        log.record_flag(*flags[position])
    assert get_ranges(log) == [("unexplained", 100, 140), ("unexplained", 162, 162), ("parallax", 130, 130)]
    assert len(source.warnings) == 2
    assert "frames 100-140, 162," in source.warnings[0]


def test_online_log_warns_once_per_range(source):
    log = OnlineQualityLog(source)
    log.record_flag(5, "unexplained")
    assert "from about frame 110, no background fits" in source.warnings[0]
    for index in (4, 68, 132):
        log.record_flag(index, "moved")
    assert get_ranges(log) == [("unexplained", 108, 236), ("moved", 364, 364)]
    assert len(source.warnings) == 2


def test_online_report_is_bounded(source):
    emitted = []
    source.on_warning = emitted.append
    log = OnlineQualityLog(source)
    for index in range(0, 15_000, 100):
        log.record_flag(index, "moved")
    assert (len(emitted), len(source.warnings), len(get_ranges(log))) == (150, 100, 100)
    assert get_ranges(log)[-1] == ("moved", 29_900, 29_900)
