"""The static background of the street sample, in sunny and overcast illumination."""

import numpy as np

from sample_data.drawing import Canvas, blur_image, generate_fractal_noise

WIDTH, HEIGHT = 640, 360
SIDEWALK_ROW, CURB_ROW, NEAR_CURB_ROW = 196, 232, 338  # Top row of each.

_HOUSES = (  # Width, number of floors above the shop, wall color, awning color.
    (104, 2, (196, 122, 94), (54, 110, 96)),
    (88, 3, (228, 208, 168), (176, 62, 56)),
    (122, 2, (142, 168, 178), (226, 178, 72)),
    (92, 3, (172, 100, 84), (58, 84, 128)),
    (116, 2, (222, 184, 126), (70, 116, 78)),
    (118, 3, (200, 198, 190), (150, 70, 96)),
)
_TRIM, _GLASS, _IRON = (236, 230, 216), np.array([66, 90, 112]), (48, 54, 58)


def render_street(rng):
    """Return the sunny and the overcast background, each uint8 RGB (HEIGHT, WIDTH, 3)."""
    canvas, shadows = Canvas(WIDTH, HEIGHT), Canvas(WIDTH, HEIGHT)
    for x in range(-10, WIDTH, 46):
        canvas.draw_box(x, rng.uniform(26, 70), 42, 160, np.add((166, 184, 204), rng.uniform(-8, 8)))
    _draw_road(canvas, rng)
    x = 0
    for house in _HOUSES:
        _draw_house(canvas, shadows, rng, x, *house)
        x += house[0]
    for x in (104, 406, 600):
        _draw_tree(canvas, shadows, rng, x)
    for x in (250, 520):
        canvas.draw_line([(x, 206), (x, 128), (x + 4, 122), (x + 13, 122)], 2, _IRON)
        canvas.draw_disk((x + 14, 125), 3.5, _TRIM)
        shadows.draw_line([(x, 206), (x + 42, 228)], 2, _IRON)

    colors, alpha = canvas.render_layers()
    grain = 1 + 0.035 * generate_fractal_noise(rng, HEIGHT, WIDTH, 48, roughness=0.9)[..., None]
    sky = np.linspace((112, 166, 222), (300, 300, 290), HEIGHT)[:, None]
    cloud_alpha = np.clip(0.35 * generate_fractal_noise(rng, 3 * HEIGHT, WIDTH, 110)[::3, :, None], 0, 1)
    unshadowed = colors * grain + (1 - alpha) * (sky + cloud_alpha * (244 - sky))
    sunny = unshadowed * (1 - blur_image(shadows.render_layers()[1], 1.3) * (0.36, 0.33, 0.26))
    overcast = unshadowed * (0.72, 0.75, 0.81)
    return [np.clip(image, 0, 255).round().astype(np.uint8) for image in (sunny, overcast)]


def _draw_road(canvas, rng):
    canvas.draw_box(0, CURB_ROW, WIDTH, HEIGHT, (108, 108, 114))
    for top, rows in ((SIDEWALK_ROW, 3), (NEAR_CURB_ROW, 2)):
        canvas.draw_box(0, top, WIDTH, 12 * rows, (160, 152, 142))
        for row in range(rows):
            for x in range(-14 * (row % 2), WIDTH, 28):
                canvas.draw_box(x, top + 12 * row, 26.8, 10.8, np.add((192, 183, 168), rng.uniform(-7, 7)))
    canvas.draw_box(0, CURB_ROW - 2, WIDTH, 3, (210, 206, 198))
    canvas.draw_box(0, CURB_ROW + 1, WIDTH, 3, (128, 126, 122))
    canvas.draw_box(0, NEAR_CURB_ROW - 2, WIDTH, 3, (210, 206, 198))
    for x in range(8, 420, 58):
        canvas.draw_box(x, 282, 30, 2.5, _TRIM)
    for y in range(CURB_ROW + 9, NEAR_CURB_ROW - 8, 16):
        left, right = 468 + 0.25 * (y - CURB_ROW), 540 + 0.45 * (y - CURB_ROW)
        canvas.draw_polygon([(left, y), (right, y), (right + 3.6, y + 8), (left + 2, y + 8)], (220, 217, 208))


def _draw_house(canvas, shadows, rng, x, width, floor_count, wall_color, awning_color):
    top = SIDEWALK_ROW - 62 - 36 * floor_count
    canvas.draw_box(x, top, width, SIDEWALK_ROW - top, wall_color)
    canvas.draw_box(x, top, 1.5, SIDEWALK_ROW - top, np.multiply(wall_color, 0.75))
    canvas.draw_box(x + 0.7 * width, top - 15, 9, 12, (140, 90, 76))
    canvas.draw_box(x - 1, top - 5, width + 2, 6, (92, 78, 76))
    shadows.draw_box(x, top + 1, width, 5, _IRON)
    columns = width // 28
    for left in x + (np.arange(columns) + 0.5) * width / columns - 7:
        for y in top + 12 + 36 * np.arange(floor_count):
            canvas.draw_box(left - 2, y - 2, 18, 27, _TRIM)
            canvas.draw_box(left, y, 14, 22, _GLASS * rng.uniform(0.8, 1.5))
            canvas.draw_box(left, y, 14, rng.uniform(0, 10), (204, 196, 176))
            canvas.draw_box(left + 6.5, y, 0.8, 22, _TRIM)
            canvas.draw_box(left, y + 8, 14, 0.6, _TRIM)
            shadows.draw_box(left, y + 25, 18, 3, _IRON)
    y = SIDEWALK_ROW - 44
    canvas.draw_box(x + 7, y, width - 38, 36, _TRIM)
    canvas.draw_box(x + 9, y, width - 42, 34, _GLASS)
    for left in range(x + 13, x + width - 41, 9):
        canvas.draw_box(left, y + 33, 6, -rng.uniform(5, 12), rng.uniform(110, 200, 3))
    canvas.draw_box(x + width - 26, y, 20, 44, _TRIM)
    canvas.draw_box(x + width - 24, y, 16, 44, np.multiply(awning_color, 0.7))
    canvas.draw_box(x + width - 21, y + 8, 10, 15, _GLASS * 1.5)
    for stripe, left in enumerate(range(x + 5, x + width - 10, 7)):
        color = _TRIM if stripe % 2 else awning_color
        canvas.draw_box(left, y - 11, 7, 12, color)
        canvas.draw_disk((left + 3.5, y + 1), 3.5, color)
    shadows.draw_box(x + 8, y + 5, width - 10, 11, _IRON)


def _draw_tree(canvas, shadows, rng, x):
    canvas.draw_line([(x, 205), (x - 1, 150)], 5, (92, 70, 54))
    shadows.draw_line([(x, 206), (x + 22, 218)], 4, _IRON)
    for depth in np.linspace(0, 1, 260):
        angle, radius = rng.uniform(0, 2 * np.pi), np.sqrt(rng.uniform()) * (1 - 0.25 * depth)
        offset_x, offset_y = 28 * radius * np.cos(angle), 34 * radius * np.sin(angle)
        brightness = 0.6 + 0.5 * depth - (offset_x + offset_y) / 200 + rng.uniform(-0.1, 0.1)
        canvas.draw_disk((x + offset_x, 128 + offset_y), 7 - 4.5 * depth, np.multiply((96, 140, 62), brightness))
        shadows.draw_disk((x + 38 + offset_x, 224 + 0.25 * offset_y), 2.2, _IRON)
