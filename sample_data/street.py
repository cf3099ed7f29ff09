"""Generate street.mp4: passing cars and pedestrians, one of whom stops, under a passing cloud and reddening light.

handheld.mp4 shows a frame range of the same scene through a moving camera.
"""

from functools import partial

import av
import cv2
import numpy as np
from av.video.reformatter import ColorRange

from sample_data.drawing import Canvas, blur_image
from sample_data.street_background import HEIGHT, WIDTH, render_street

FRAME_COUNT, FRAME_RATE = 250, 25
HANDHELD_FRAMES, HANDHELD_SIZE = range(4, 84), (640, 360)
NOISE_SIGMA = 2.5
_DARK, _WINDOW = (30, 30, 34), (52, 74, 92)
_BT709 = 1


def write_samples(output_directory, rng):
    """Write street.mp4, street-truth.npz and handheld.mp4 into `output_directory`."""
    plate, overcast = render_street(rng)
    time = np.linspace(0, 1, FRAME_COUNT)
    sun_weight = 1 - 0.8 * np.exp(-(((time - 0.68) / 0.15) ** 2))
    gain = 1 + np.outer(time, (0.0, -0.05, -0.13))
    masks = np.zeros((FRAME_COUNT, HEIGHT, WIDTH), bool)

    def render_frame(index):
        colors, coverage, shadow = _render_objects(index)
        masks[index] = coverage[..., 0] >= 0.5
        background = sun_weight[index] * plate + (1 - sun_weight[index]) * overcast
        background *= 1 - (0.1 + 0.26 * sun_weight[index]) * shadow
        return gain[index] * (background * (1 - coverage) + colors * (0.75 + 0.25 * sun_weight[index]))

    _encode_video(output_directory / "street.mp4", map(render_frame, range(FRAME_COUNT)), (WIDTH, HEIGHT), rng)
    truth = {"masks": masks, "plate": plate, "overcast": overcast, "sun": sun_weight, "gain": gain}
    np.savez_compressed(output_directory / "street-truth.npz", **truth)
    views = (
        cv2.warpAffine(render_frame(t), compute_camera_transform(t), HANDHELD_SIZE, flags=cv2.INTER_CUBIC)
        for t in HANDHELD_FRAMES
    )
    _encode_video(output_directory / "handheld.mp4", views, HANDHELD_SIZE, rng)


def compute_camera_transform(index):
    """Return the 2×3 affine transform from frame `index` of street.mp4 to its view in handheld.mp4.

    The camera pans left and zooms in.
    """
    progress = (index - HANDHELD_FRAMES.start) / len(HANDHELD_FRAMES)
    center = 440 - 230 * progress + np.sin(index / 2.3), 238 + 4 * np.sin(index / 7) + np.sin(index / 1.7)
    matrix = cv2.getRotationMatrix2D(center, 1.2 * np.sin(index / 11), 1.8 + 0.35 * progress)
    matrix[:, 2] += np.divide(HANDHELD_SIZE, 2) - center
    return matrix


def _encode_video(path, images, size, rng):
    """Add Gaussian noise to the floating-point RGB `images` in place, and encode them as H.264."""
    with av.open(str(path), "w", options={"movflags": "faststart"}) as container:
        stream = container.add_stream("libx264", FRAME_RATE, options={"crf": "19", "preset": "slow", "threads": "1"})
        codec = stream.codec_context
        (codec.width, codec.height), codec.pix_fmt = size, "yuv420p"
        codec.colorspace = codec.color_primaries = codec.color_trc = _BT709
        codec.color_range = ColorRange.MPEG
        for image in images:
            image += rng.normal(0, NOISE_SIGMA, image.shape)
            frame = av.VideoFrame.from_ndarray(np.clip(image, 0, 255).round().astype(np.uint8), "rgb24")
            container.mux(stream.encode(frame.reformat(format="yuv420p", dst_colorspace="ITU709")))
        container.mux(stream.encode())


def _render_objects(index):
    """Return the premultiplied colors, coverage and shadow mask of all objects in frame `index`."""
    colors = np.zeros((HEIGHT, WIDTH, 3), np.float32)
    coverage, shadow = np.zeros((2, HEIGHT, WIDTH, 1), np.float32)
    for draw, base_row, frames, columns in _OBJECTS:
        if not frames[0] <= index <= frames[-1]:
            continue
        canvas, x = Canvas(WIDTH, HEIGHT), np.interp(index, frames, columns)
        draw(canvas, np.array([x, base_row]), np.sign(columns[-1] - columns[0]))
        object_colors, alpha = canvas.render_layers()
        colors, coverage = object_colors + colors * (1 - alpha), alpha + coverage * (1 - alpha)
        shadow_transform = np.array([[1, -0.5, 0.5 * base_row], [0, -0.27, 1.27 * base_row - 3]])
        shadow = np.maximum(shadow, cv2.warpAffine(alpha, shadow_transform, (WIDTH, HEIGHT))[..., None])
    return colors, coverage, blur_image(shadow, 1.8)


def _draw_person(coat, trousers, skin, size, canvas, feet, heading):
    def to_canvas(*points):
        return feet + np.multiply(points, (heading * size, -size))

    swing = np.sin(feet[0] / (5.5 * size))
    for side, tone in ((-swing, 0.72), (swing, 1.0)):
        canvas.draw_line(
            to_canvas((0, 23), (4.5 * side + 1, 12), (8 * side, 2)), 4.4 * size, np.multiply(trousers, tone)
        )
        canvas.draw_line(to_canvas((8 * side - 1, 1), (8 * side + 3, 1)), 2.4 * size, _DARK)
    canvas.draw_line(to_canvas((0, 37), (3 * swing, 30), (7 * swing + 1, 24)), 3 * size, np.multiply(coat, 0.65))
    canvas.draw_line(to_canvas((0.5, 36), (0, 25)), 9.5 * size, coat)
    canvas.draw_line(to_canvas((0, 37), (-3 * swing, 30), (1 - 7 * swing, 24)), 3.2 * size, np.multiply(coat, 0.82))
    canvas.draw_disk(to_canvas((0.4, 46.4))[0], 4.4 * size, (58, 42, 34))
    canvas.draw_disk(to_canvas((1.7, 45))[0], 3.6 * size, skin)


def _draw_car(body_color, size, roof_rear, canvas, center, heading):
    """Draw a car. `roof_rear` is the distance from its center to the roof's rear end: 22 for a sedan, 44 for a
    wagon.
    """

    def to_canvas(*points):
        return center + np.multiply(points, (heading * size, -size))

    roof = to_canvas((-roof_rear - 8, 23), (-roof_rear, 37), (-roof_rear + 6, 39), (10, 39), (16, 37), (29, 23))
    canvas.draw_polygon(roof, np.multiply(body_color, 1.08))
    canvas.draw_polygon(to_canvas((-53, 8), (-54, 20), (-50, 25), (28, 25), (48, 21), (54, 16), (54, 8)), body_color)
    canvas.draw_polygon(to_canvas((-54, 12), (54, 12), (53, 6), (-52, 6)), np.multiply(body_color, 0.7))
    canvas.draw_polygon(to_canvas((-roof_rear - 3, 25), (-roof_rear + 3, 36), (-7, 36), (-7, 25)), _WINDOW)
    canvas.draw_polygon(to_canvas((-4, 25), (-4, 36), (13, 36), (23, 25)), _WINDOW)
    canvas.draw_line(to_canvas((-5.5, 24), (-5.5, 10)), 0.6, np.multiply(body_color, 0.6))
    canvas.draw_line(to_canvas((47, 18), (52, 16)), 3 * size, (250, 240, 196))
    canvas.draw_line(to_canvas((-52.5, 20), (-52.5, 17)), 3 * size, (150, 24, 24))
    spoke = 4 * size * np.array([np.cos(center[0] / 9), np.sin(center[0] / 9)])
    for hub in to_canvas((-32, 9), (33, 9)):
        canvas.draw_disk(hub, 9.5 * size, _DARK)
        canvas.draw_disk(hub, 5.2 * size, (186, 190, 196))
        canvas.draw_line([hub - spoke, hub + spoke], 1.2, (90, 92, 98))


# From far to near: drawing function, base row, frame indices, and the column at each of those frames.
_OBJECTS = (
    (partial(_draw_person, (40, 132, 150), (44, 48, 66), (222, 176, 144), 0.95), 213, (0, 249), (610, 190)),
    (
        partial(_draw_person, (214, 58, 44), (40, 52, 92), (150, 104, 76), 1.0),
        224,
        (0, 85, 165, 249),
        (150, 313, 313, 490),
    ),
    (partial(_draw_car, (238, 190, 44), 1.05, 22), 270, (5, 115), (720, -90)),
    (partial(_draw_car, (222, 226, 230), 1.1, 44), 272, (150, 249), (720, -90)),
    (partial(_draw_car, (44, 98, 190), 1.25, 44), 322, (45, 150), (-100, 730)),
    (partial(_draw_car, (186, 40, 48), 1.2, 22), 324, (135, 225), (-100, 730)),
    (partial(_draw_person, (124, 72, 164), (58, 54, 50), (230, 190, 160), 1.3), 353, (20, 249), (660, 110)),
)
