"""Object shapes (people, animals, vehicles and primitives), built from colored convex polygons.

A shape is about one unit in size and stands on the origin. The x axis points right and the y axis points down.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from rpca_cli.arrays import Array
from training.scenes import drawing
from training.scenes.random_sampler import RandomSampler

Palette = Callable[[], Array]  # Returns a new RGB color on each call.


@dataclass
class Shape:
    parts: list[tuple[Array, Array]] = field(default_factory=list)  # (outline, color), from back to front.
    footprint: Array | None = None  # Outline on the ground plane, for shapes that have depth.
    height: float = 1.0  # Above the ground plane. 0 for a shape that is flat or viewed from above.

    def add_polygon(self, outline: Array, color: Array) -> None:
        self.parts.append((outline, color))

    def add_limb(self, start: Array, end: Array, radii: tuple[float, float], color: Array) -> None:
        """Add a tapered capsule: the convex hull of two circles with `radii` at `start` and `end`."""
        ends = [
            drawing.make_ellipse(point, (radius, radius)) for point, radius in zip((start, end), radii, strict=True)
        ]
        self.add_polygon(drawing.compute_hull(np.concatenate(ends)), color)

    def rotate_about(self, angle: float, center: Array) -> None:
        matrix = drawing.make_rotation(angle)
        self.parts = [((outline - center) @ matrix + center, color) for outline, color in self.parts]


def sample_person(rng: RandomSampler, palette: Palette) -> Shape:
    shape = Shape()
    skin = rng.draw_uniform(70, 235) * np.array([1, rng.draw_uniform(0.7, 0.95), rng.draw_uniform(0.55, 0.95)])
    shirt = palette()
    trousers = shirt if rng.draw_bool(0.2) else palette()
    shoes = palette()
    thickness = rng.draw_uniform(0.8, 1.35)
    shoulder_offset = rng.draw_uniform(0.01, 0.07)  # Half the distance between the shoulder joints.
    stride = rng.draw_uniform(0, 0.5)
    arm_angle_sigma = rng.choose_item([0.15, 0.3, 1.3, 1.6])
    hip = np.array([0, -0.5])
    collar = _offset_polar(hip, np.pi + rng.draw_normal(0.5 if rng.draw_bool(0.12) else 0.07), 0.33)

    for side in (-1, 1):
        top = hip + np.array([0.6 * side * shoulder_offset, 0])
        angle = side * stride + rng.draw_normal(0.08)
        knee = _offset_polar(top, angle, 0.25)
        ankle = _offset_polar(knee, angle - abs(rng.draw_normal(0.3)), 0.24)
        shape.add_limb(top, knee, (0.055 * thickness, 0.04 * thickness), trousers * rng.draw_uniform(0.8, 1.1))
        shape.add_limb(knee, ankle, (0.038 * thickness, 0.024), skin if rng.draw_bool(0.1) else trousers)
        shape.add_limb(ankle, ankle + np.array([rng.draw_uniform(0, 0.08), 0.01]), (0.025, 0.018), shoes)
    hem = hip + np.array([0, rng.draw_uniform(0.05, 0.25) if rng.draw_bool(0.2) else -0.04])
    body_radius = (0.05 + 0.7 * shoulder_offset) * thickness
    shape.add_limb(collar + np.array([0, 0.085]), hem, (body_radius, body_radius * rng.draw_uniform(0.8, 1.15)), shirt)
    if rng.draw_bool(0.3):  # A bag, a print or an open jacket.
        center = hip + np.array([rng.draw_normal(0.08), rng.draw_uniform(-0.25, 0.1)])
        radii = rng.draw_uniform(0.02, 0.09), rng.draw_uniform(0.04, 0.11)
        shape.add_polygon(drawing.make_ellipse(center, radii), palette())
    has_bare_arms = rng.draw_bool(0.45)
    for side in (-1, 1):
        shoulder = collar + np.array([side * (shoulder_offset + 0.025), 0.045])
        angle = side * 0.15 + rng.draw_normal(arm_angle_sigma)
        elbow = _offset_polar(shoulder, angle, 0.17)
        wrist = _offset_polar(elbow, angle + rng.draw_normal(0.3 + arm_angle_sigma), 0.16)
        sleeve = shirt * rng.draw_uniform(0.75, 1.15)
        shape.add_limb(shoulder, elbow, (0.034 * thickness, 0.027 * thickness), sleeve)
        shape.add_limb(elbow, wrist, (0.025 * thickness, 0.017), skin if has_bare_arms else sleeve)
        shape.add_polygon(drawing.make_ellipse(wrist, (0.02, 0.026)), skin)
    head = collar + np.array([rng.draw_normal(0.012), -0.09])
    shape.add_limb(collar, head, (0.027, 0.027), 0.8 * skin)
    shape.add_polygon(drawing.make_ellipse(head, (0.054, 0.068)), palette() * rng.draw_uniform(0.1, 0.8))
    shape.add_polygon(drawing.make_ellipse(head + np.array([rng.draw_normal(0.015), 0.018]), (0.04, 0.05)), skin)
    if rng.draw_bool(0.08):
        _add_bicycle(shape, palette())
    if rng.draw_bool(0.15):
        shape.rotate_about(rng.draw_normal(1.2), hip)
    return shape


def sample_quadruped(rng: RandomSampler, palette: Palette) -> Shape:
    """Return a four-legged animal in side view."""
    shape = Shape()
    coat = palette()
    leg_length = rng.draw_uniform(0.12, 0.5)
    body_radius = rng.draw_uniform(0.11, 0.2)
    length = rng.draw_uniform(0.1, 0.3)
    rump = np.array([-length, -leg_length - body_radius / 2])
    chest = np.array([length, -leg_length - body_radius / 2])
    for top in (rump, chest, rump, chest):
        angle = rng.draw_normal(0.3)
        knee = _offset_polar(top, angle, 0.55 * leg_length + body_radius / 2)
        hoof = _offset_polar(knee, angle + rng.draw_normal(0.4), 0.45 * leg_length)
        shape.add_limb(top, knee, (0.5 * body_radius, 0.024), coat * rng.draw_uniform(0.6, 1))
        shape.add_limb(knee, hoof, (0.022, 0.016), coat * rng.draw_uniform(0.4, 1))
    shape.add_limb(rump, _offset_polar(rump, rng.draw_uniform(-2.2, -0.4), 0.35), (0.03, 0.012), 0.7 * coat)
    shape.add_limb(rump, chest, (body_radius, body_radius * rng.draw_uniform(0.85, 1.15)), coat)
    head = _offset_polar(chest, rng.draw_uniform(1, 2.8), rng.draw_uniform(0.15, 0.4))
    shape.add_limb(chest, head, (0.7 * body_radius, 0.05), coat)
    muzzle = _offset_polar(head, rng.draw_uniform(0.5, 1.6), 0.13)
    shape.add_limb(head, muzzle, (0.06, 0.03), coat * rng.draw_uniform(0.6, 1.2))
    if rng.draw_bool(0.4):
        shape.add_polygon(
            drawing.make_ellipse(rump * [rng.draw_uniform(-1, 1), 1], (body_radius, 0.7 * body_radius)), palette()
        )
    return shape


def sample_vehicle(rng: RandomSampler, palette: Palette) -> Shape:
    """Return a car, van, truck or boat: two boxes on wheels, at any yaw and from an elevated viewpoint."""
    view = _OrthographicView(rng.draw_uniform(0, 2 * np.pi), rng.draw_uniform(0.03, 0.9))
    body_color = palette()
    glass = np.full(3, rng.draw_log_uniform(10, 170)) * [0.92, 1, 1.08]
    black = np.full(3, rng.draw_uniform(3, 35))
    width = rng.draw_uniform(0.15, 0.22)
    body_height = rng.draw_uniform(0.17, 0.24)
    roof_height = body_height + (rng.draw_uniform(0.15, 0.3) if rng.draw_bool(0.25) else rng.draw_uniform(0.09, 0.14))
    shape = Shape(
        footprint=view.project_points(_make_horizontal_quad(-0.5, 0.5, width, 0)),
        height=roof_height * np.cos(view.pitch),
    )

    angles = np.linspace(0, 2 * np.pi, 14)
    unit_circle = np.stack([np.cos(angles), 0 * angles, np.sin(angles)], axis=1)
    axles = [np.array([axle_x, side * width, 0.075]) for axle_x in (-0.31, 0.31) for side in (-1, 1)]
    for axle in axles:
        tire = np.concatenate([axle + 0.075 * unit_circle, axle * [1, 0.7, 1] + 0.075 * unit_circle])
        shape.add_polygon(drawing.compute_hull(view.project_points(tire)), black)
    sill = _make_horizontal_quad(-0.5, 0.5, width, 0.055)
    for face in view.project_visible_faces(sill, _make_horizontal_quad(-0.48, 0.47, 0.97 * width, body_height)):
        shape.add_polygon(face, body_color * rng.draw_uniform(0.55, 1.15))
        for _ in range(rng.draw_int(0, 3)):  # Lamps, a grille, a license plate or reflections.
            trim = rng.choose_item([black, palette(), np.full(3, 240.0)])
            shape.add_polygon(_make_face_panel(face, rng.draw_point(0.8), 0.05 + rng.draw_point(1) * [0.6, 0.25]), trim)
    for axle in axles:
        if view.faces_camera(axle * [0, 1, 0]):
            shape.add_polygon(view.project_points(axle + 0.08 * unit_circle), black)
            shape.add_polygon(view.project_points(axle + 0.045 * unit_circle), np.full(3, rng.draw_uniform(30, 190)))
    back = rng.draw_uniform(-0.48, -0.28)
    front = rng.draw_uniform(0.15, 0.45)
    slant = rng.draw_uniform(0, 0.13)
    top = _make_horizontal_quad(back + slant, front - slant, 0.8 * width, roof_height)
    cabin = view.project_visible_faces(_make_horizontal_quad(back, front, 0.95 * width, body_height), top)
    for face in cabin:
        shape.add_polygon(face, body_color * rng.draw_uniform(0.7, 1.2))
    for face in cabin[:-1]:
        window = _make_face_panel(face, np.array([0.06, 0.08]), np.array([0.88, 0.8]))
        shape.add_polygon(window, glass * rng.draw_uniform(0.6, 1.3))
    return shape


def sample_long_vehicle(rng: RandomSampler, palette: Palette) -> Shape:
    """Return a boat, bus or train in side view: a long, uniform body with windows or passengers."""
    shape = Shape()
    length = rng.draw_uniform(0.5, 1)  # Half of the total length.
    height = rng.draw_log_uniform(0.08, 0.55)
    slant = rng.draw_uniform(0, 0.2) if rng.draw_bool(0.6) else 0
    body_color = palette()
    for _ in range(rng.draw_int(0, 4) if height < 0.25 else 0):
        seat = np.array([rng.draw_uniform(-0.8, 0.8) * length, -0.5 * height])
        head = seat + np.array([rng.draw_normal(0.03), -rng.draw_uniform(0.12, 0.35)])
        shape.add_limb(seat, head, (0.06, 0.04), palette())
        shape.add_polygon(drawing.make_ellipse(head - [0, 0.05], (0.028, 0.035)), palette())
    side = np.array([[slant - length, 0], [length - slant, 0], [length, -height], [-length, -height]])
    shape.add_polygon(side, body_color)
    for _ in range(rng.draw_int(0, 2)):
        stripe = _make_face_panel(
            side, np.array([0, rng.draw_uniform(0, 0.9)]), np.array([1, rng.draw_log_uniform(0.05, 0.4)])
        )
        shape.add_polygon(stripe, palette() if rng.draw_bool(0.5) else body_color * rng.draw_uniform(0.4, 1.3))
    if height > 0.2 and rng.draw_bool(0.6):
        glass = np.full(3, rng.draw_log_uniform(10, 170))
        window_spacing = rng.draw_uniform(0.08, 0.25)
        for start in np.arange(0.03, 0.95 - window_spacing, window_spacing):
            shape.add_polygon(
                _make_face_panel(side, np.array([start, 0.5]), np.array([0.8 * window_spacing, 0.35])), glass
            )
    shape.height = height
    shape.rotate_about(rng.draw_normal(0.15), np.zeros(2))
    return shape


def sample_top_view_animal(rng: RandomSampler, palette: Palette) -> Shape:
    """Return a mouse, fish, worm, insect or bird, viewed from above."""
    shape = Shape(height=0)
    coat = palette()
    body_radius = rng.draw_log_uniform(0.04, 0.28)
    taper = rng.draw_log_uniform(0.1, 1)
    bend = rng.draw_normal(0.3)
    angle = rng.draw_uniform(0, 2 * np.pi)
    spine = [np.zeros(2)]
    for _ in range(4):
        angle += bend + rng.draw_normal(0.15)
        spine.append(_offset_polar(spine[-1], angle, 0.2))
    if rng.draw_bool(0.35):  # Legs or wings.
        thickness = rng.draw_log_uniform(0.012, 0.1)
        for _ in range(rng.draw_int(2, 6)):
            tip = spine[1] + rng.draw_uniform(0.25, 0.55) * rng.draw_direction()
            shape.add_limb(spine[1], tip, (thickness, 0.6 * thickness), coat * rng.draw_uniform(0.7, 1.5))
    radii = body_radius * np.array([0.7, 1, 0.9, taper**0.5, taper])
    for (start, end), ends in zip(pairwise(spine), pairwise(radii), strict=True):
        shape.add_limb(start, end, ends, coat)
    return shape


def sample_blob_cluster(rng: RandomSampler, palette: Palette) -> Shape:
    """Return one ellipse or rectangle, or a cluster of them."""
    shape = Shape(height=rng.choose_item([0, 1]))
    count = rng.choose_weighted({1: 0.55, 3: 0.25, 9: 0.15, 40: 0.05})
    color = palette()
    for index in range(count):
        radius = 0.5 / count**0.35
        radii = radius * (1.0 if rng.draw_bool(0.3) else rng.draw_uniform(0.3, 1)), radius
        center = np.array([0, -0.5]) + (0.2 * rng.draw_normal_array(2) if index else 0)
        angle = rng.draw_uniform(0, np.pi) if rng.draw_bool(0.5) else 0
        if rng.draw_bool(0.6):
            outline = drawing.make_ellipse(center, radii, angle)
        else:
            outline = center + (drawing.make_rectangle(-1, -1, 2, 2) * radii) @ drawing.make_rotation(angle)
        shape.add_polygon(outline, palette() if rng.draw_bool(0.5) else color * rng.draw_uniform(0.6, 1.2))
    return shape


def sample_leaf_cluster(rng: RandomSampler, palette: Palette) -> Shape:
    """Return a cluster of leaves that is carried through the view, and so counts as an object."""
    shape = Shape()
    leaf_color = 0.6 * palette()
    for _ in range(120):
        leaf = drawing.make_ellipse(
            0.17 * rng.draw_normal_array(2) - [0, 0.5], (0.05, 0.025), rng.draw_uniform(0, np.pi)
        )
        shape.add_polygon(leaf, leaf_color * rng.draw_uniform(0.3, 1.8))
    return shape


@dataclass(frozen=True)
class _OrthographicView:
    """An orthographic projection of 3D points (length, width, height). Angles are in radians."""

    yaw: float
    pitch: float

    def project_points(self, points: Array) -> Array:
        right, depth = (points[:, :2] @ drawing.make_rotation(self.yaw)).T
        return np.stack([right, depth * np.sin(self.pitch) - points[:, 2] * np.cos(self.pitch)], axis=1)

    def faces_camera(self, point: Array) -> bool:
        return bool((point[:2] @ drawing.make_rotation(self.yaw))[1] > 0)

    def project_visible_faces(self, bottom: Array, top: Array) -> list[Array]:
        """Return the projected outlines of a box's visible sides, followed by that of its top."""
        sides = [np.array([bottom[k - 1], bottom[k], top[k], top[k - 1]]) for k in range(4)]
        visible_sides = [side for side in sides if self.faces_camera(side[:2].mean(axis=0) - bottom.mean(axis=0))]
        return [self.project_points(face) for face in [*visible_sides, top]]


def _make_horizontal_quad(back: float, front: float, width: float, height: float) -> Array:
    """Return the corners (4, 3) of a horizontal rectangle at `height`. `width` is half of its total width."""
    return np.array([[back, -width, height], [front, -width, height], [front, width, height], [back, width, height]])


def _make_face_panel(face: Array, start: Array, extent: Array) -> Array:
    """Map a rectangle bilinearly onto the quadrilateral `face`. `start` and `extent` are fractions of its sides."""
    u, v = np.minimum(drawing.make_rectangle(*start, *extent), 1).T[..., None]
    return (1 - v) * ((1 - u) * face[0] + u * face[1]) + v * ((1 - u) * face[3] + u * face[2])


def _add_bicycle(shape: Shape, color: Array) -> None:
    for hub in np.array([[-0.3, -0.18], [0.3, -0.18]]):
        rim = drawing.make_ellipse(hub, (0.19, 0.19))[::2]
        for start, end in zip(rim, np.roll(rim, 1, axis=0), strict=True):
            shape.add_limb(start, end, (0.014, 0.014), np.full(3, 25.0))
        shape.add_limb(hub, np.array([hub[0] / 2, -0.55]), (0.014, 0.014), color)
        shape.add_limb(hub, np.array([0, -0.25]), (0.014, 0.014), color)


def _offset_polar(start: Array, angle: float, length: float) -> Array:
    """Return the point at distance `length` from `start`. `angle` is in radians, and 0 points down."""
    return start + length * np.array([np.sin(angle), np.cos(angle)])
