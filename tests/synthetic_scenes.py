"""A synthetic video with ground truth, about as difficult as a real street camera.

Pedestrians have textured clothes of nearly the background's brightness, and cast soft shadows. The scene has a passing
cloud, fading illumination, a switched lamp, swaying foliage, sensor noise, blur and low-bitrate H.264.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from benchmarks.video_utils import read_video, write_video
from tests.synthetic_video import SyntheticVideo

WIDTH, HEIGHT = 192, 128
Y, X = np.float32(np.mgrid[:HEIGHT, :WIDTH])


@dataclass
class Pedestrian:
    """A walking figure with constant speed and an optional pause."""

    start_x: float  # x at frame 0, in pixels
    speed: float  # pixels per frame
    foot_y: int  # y of the feet, in pixels
    height: int
    color: tuple[int, int, int]
    pause_frames: range = range(0)  # frames in which the pedestrian is stationary

    def compute_x(self, t):
        return self.start_x + self.speed * (t - np.clip(t - self.pause_frames.start, 0, len(self.pause_frames)))

    def render_silhouette(self, t):
        """Return the float32 mask at frame `t`, 0 or 1: a head, a torso and two swinging legs."""
        silhouette = np.zeros((HEIGHT, WIDTH), np.uint8)
        x = round(self.compute_x(t))
        unit = self.height // 8
        hip = x, self.foot_y - 3 * unit
        stride = round(1.5 * unit * np.sin(x / 5))
        cv2.circle(silhouette, (x, self.foot_y - 7 * unit), unit, 1, -1)
        cv2.ellipse(silhouette, (x, self.foot_y - 9 * unit // 2), (3 * unit // 2, 2 * unit), 0, 0, 360, 1, -1)
        for foot in (x - stride, x + stride):
            cv2.line(silhouette, hip, (foot, self.foot_y), 1, unit)
        return silhouette.astype(np.float32)

    def render_shadow(self, t):
        """Return the blurred silhouette at frame `t`, projected onto the floor plane to its right."""
        projection = np.float32([[1, -0.7, 0.7 * self.foot_y], [0, -0.45, 1.45 * self.foot_y]])
        return cv2.GaussianBlur(cv2.warpAffine(self.render_silhouette(t), projection, (WIDTH, HEIGHT)), (0, 0), 0.6)


PEDESTRIANS = [
    Pedestrian(10, 3.1, foot_y=70, height=40, color=(95, 105, 150)),
    Pedestrian(190, -2.6, foot_y=108, height=56, color=(160, 115, 100)),
    Pedestrian(60, 4.0, foot_y=92, height=48, color=(165, 170, 160), pause_frames=range(4, 20)),
]


def make_texture(rng, sigma):
    """Return Gaussian-filtered noise of unit variance, (height, width, 1)."""
    noise = cv2.GaussianBlur(rng.standard_normal((HEIGHT, WIDTH), np.float32), (0, 0), sigma)
    return noise[..., None] / noise.std()


def make_street_background(rng):
    """Return an image of overlapping low-saturation rectangles with fine texture."""
    background = np.full((HEIGHT, WIDTH, 3), 125, np.float32)
    for _ in range(60):
        left, top = rng.integers(-10, (WIDTH, HEIGHT))
        width, height = rng.integers(12, 45, 2)
        color = rng.normal(125, 14) + rng.normal(0, 5, 3)
        background[max(top, 0) : top + height, max(left, 0) : left + width] = color
    return background + 5 * make_texture(rng, 0.8)


def compute_illumination(t):
    """Return the gain field at frame `t`, (height, width, 1)."""
    global_gain = 1.05 - t / 250
    cloud_gain = 1 - 0.35 * np.exp(-np.square((X - 5 * t + 40) / 45))
    lamp_gain = 1 + 0.3 * (t % 24 >= 12) * ((X > 140) & (Y > 40))
    return (global_gain * cloud_gain * lamp_gain)[..., None]


def make_street_video(directory, frame_count=60):
    """Return the video, after encoding its frames to a file in `directory` and decoding them."""
    rng = np.random.default_rng(0)
    background = make_street_background(rng)
    leaves = np.float32([70, 110, 60]) + 22 * make_texture(rng, 1.2)
    cloth = 10 * make_texture(rng, 1.5)

    frames, backgrounds, masks = [], [], []
    for t in range(frame_count):
        plate = background.copy()
        plate[:22] = cv2.remap(leaves, X + 1.5 * np.sin(t + X / 15), Y, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)[:22]
        scene = plate.copy()
        for pedestrian in PEDESTRIANS:
            scene *= 1 - 0.45 * pedestrian.render_shadow(t)[..., None]
        mask = np.zeros((HEIGHT, WIDTH), bool)
        for pedestrian in sorted(PEDESTRIANS, key=lambda pedestrian: pedestrian.foot_y):
            silhouette = pedestrian.render_silhouette(t) > 0
            clothes = pedestrian.color + np.roll(cloth, round(pedestrian.compute_x(t)), axis=1)
            scene[silhouette] = clothes[silhouette]
            mask |= silhouette
        frame = cv2.GaussianBlur(scene * compute_illumination(t), (0, 0), 0.6) + rng.normal(0, 3, scene.shape)
        frames.append(frame.clip(0, 255).round().astype(np.uint8))
        backgrounds.append(cv2.GaussianBlur(plate * compute_illumination(t), (0, 0), 0.6))
        masks.append(mask)

    video = write_video(directory / "street.mp4", frames, crf=25)
    return SyntheticVideo(np.stack(list(read_video(video))), np.stack(backgrounds), np.stack(masks))
