"""Tests of trajectory lengths on synthetic paths. Positions are complex numbers x + iy."""

from fractions import Fraction

import numpy as np
import pytest

from rpca_cli.tracking.events import FrameTime
from rpca_cli.tracking.tracker import Observation
from rpca_cli.tracking.trajectories import TrajectoryBuilder

STEPS = np.arange(1000)


def make_frame_time(frame, frame_rate=25):
    return FrameTime(Fraction(frame) / frame_rate, frame)


def observe_at(position, track_id=1, area=400.0):
    """Return a list with one observation at `position`, or an empty list if it is NaN."""
    center = np.array([position.real, position.imag], float)
    return [] if np.isnan(position) else [Observation(track_id, np.zeros((2, 2)), area, center, False, 0.0)]


def build_trajectory(positions, frame_rate=25, area=400.0):
    polylines = []
    builder = TrajectoryBuilder(1 / frame_rate, polylines.append)
    for t, position in enumerate(positions):
        assert not builder.update(
            make_frame_time(t, frame_rate), make_frame_time(t + 1, frame_rate), observe_at(position, area=area)
        )
    (trajectory,) = builder.flush()
    vertices = np.concatenate([polyline.vertices for polyline in polylines])
    assert np.abs(np.diff(vertices)).sum() == pytest.approx(trajectory.distance)
    return trajectory


@pytest.mark.parametrize(
    ("positions", "length"),
    [
        (0 * STEPS, 0),
        (2 * np.minimum(STEPS, 50) + 2j * np.maximum(STEPS - 900, 0), 298),
        (80 * np.exp(1j * STEPS / 40), 1998),
        (2 * abs(STEPS % 200 - 100), 1998),
        (0.05 * STEPS, 50),
    ],
    ids=["stationary", "pause", "circles", "oscillating", "slow"],
)
def test_trajectory_distance_excludes_noise_and_outliers(positions, length):
    noisy_positions = positions + np.random.default_rng(0).normal(0, 0.7, (1000, 2)) @ (1, 1j)
    noisy_positions[40::90] += 15j
    assert build_trajectory(noisy_positions).distance == pytest.approx(length, rel=0.025, abs=3)


@pytest.mark.parametrize(("frame_rate", "rest_frames"), [(25, 12), (Fraction(1, 10), 1)])
def test_trajectory_distance_includes_jumps_and_timelapse_steps(frame_rate, rest_frames):
    stops = np.cumsum(12 * np.exp(2j * np.pi * np.random.default_rng(0).random(60)))
    assert build_trajectory(stops.repeat(rest_frames), frame_rate, area=30).distance == pytest.approx(12 * 59, rel=0.01)


def test_trajectory_builder_retains_recurring_track_and_expires_others():
    builder, expired = TrajectoryBuilder(1, lambda polyline: None), []
    for t in range(1500):
        recurring_object = observe_at(complex(t), track_id=0) if t % 50 == 0 else []
        expired += builder.update(
            make_frame_time(t, 1), make_frame_time(t + 1, 1), observe_at(0j, track_id=t + 1) + recurring_object
        )
    remaining = builder.flush()
    assert len(remaining) < 520
    assert sorted(trajectory.id for trajectory in expired + remaining) == list(range(1501))
    assert (remaining[0].start.frame_index, remaining[0].end.frame_index, remaining[0].distance) == (0, 1451, 1450)
