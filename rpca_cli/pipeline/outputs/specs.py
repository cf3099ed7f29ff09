"""The registry of the outputs that `--write` selects, with the content and the requirements of each.

To add an output, add an `OutputSpec` here and a `render_<name>` function to `renderers.py`. No other code branches on
an output's name. `--help` imports this module, so it must not import numerical libraries.
"""

from dataclasses import dataclass
from enum import Enum, Flag, auto

from rpca_cli.io.writers.content_type import ContentType


class Requirement(Flag):
    """The data that the pipeline must compute. Anything that no output requires is skipped."""

    MASK = auto()  # Each frame's foreground mask.
    EDGES = auto()  # Mask edges refined against the frame and its background at full size.
    PIXELS = auto()  # Each frame at full size, in addition to the working size.
    BACKGROUND = auto()  # Backgrounds in full detail, rather than at preview quality.
    INPAINTING = auto()  # The pixels to replace for object removal, including shadows.
    TRACKS = auto()  # Track IDs. They depend on earlier frames, so one process must see every frame.
    PLATE = auto()  # A clean plate of the longest segment.
    PANORAMA = auto()  # The backgrounds of all segments on one canvas.
    DFF = auto()  # Each frame's ΔF/F, which only --activity provides.


FULL_DETAIL = Requirement.BACKGROUND | Requirement.EDGES  # Either one requires a model with full-size detail.
_OBJECTS = Requirement.MASK | Requirement.PIXELS
_CUTOUT = _OBJECTS | Requirement.EDGES
_REMOVAL = _OBJECTS | Requirement.BACKGROUND | Requirement.INPAINTING


class OutputKind(Enum):
    """When an output is rendered, which determines the signature of its function in `renderers.py`."""

    PER_FRAME = auto()  # For each frame, on any thread: (result) -> pixels.
    TRACKED = auto()  # For each frame, in order, once its track IDs are final: (frame, observations, source) -> pixels.
    STILL = auto()  # Once, after the last frame: (directory, engine, source, format) -> path of the written file.


@dataclass(frozen=True)
class OutputSpec:
    """The description of one output."""

    name: str
    content: ContentType
    requirements: Requirement
    kind: OutputKind = OutputKind.PER_FRAME
    panel_count: int = 1  # The width, as a multiple of the frame width.
    in_preview: bool = False  # Whether requesting it adds a column to preview.png.
    has_audio: bool = False  # Whether its video carries the input's audio.


_OUTPUT_SPECS = (
    OutputSpec("background", ContentType.IMAGE, Requirement.BACKGROUND, has_audio=True),
    OutputSpec("foreground", ContentType.ON_BLACK, _CUTOUT, has_audio=True),
    OutputSpec("sparse", ContentType.SIGNED, Requirement.PIXELS | Requirement.BACKGROUND, in_preview=True),
    OutputSpec("dff", ContentType.RATIO, Requirement.DFF),
    OutputSpec("mask", ContentType.MASK, Requirement.MASK | Requirement.EDGES),
    OutputSpec("cutout", ContentType.WITH_ALPHA, _CUTOUT, has_audio=True),
    OutputSpec("removed", ContentType.IMAGE, _REMOVAL, in_preview=True, has_audio=True),
    OutputSpec("compare", ContentType.IMAGE, _CUTOUT | Requirement.BACKGROUND, panel_count=3, has_audio=True),
    OutputSpec("boxes", ContentType.IMAGE, _OBJECTS | Requirement.TRACKS, OutputKind.TRACKED, has_audio=True),
    OutputSpec("plate", ContentType.IMAGE, Requirement.BACKGROUND | Requirement.PLATE, OutputKind.STILL),
    OutputSpec("panorama", ContentType.WITH_ALPHA, Requirement.BACKGROUND | Requirement.PANORAMA, OutputKind.STILL),
)
OUTPUTS = {output.name: output for output in _OUTPUT_SPECS}
