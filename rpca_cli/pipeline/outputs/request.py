"""The request record of `rpca separate`: the outputs that `--write` selects, and the file format of each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rpca_cli import choices, defaults
from rpca_cli.errors import UsageError
from rpca_cli.io.source import Source
from rpca_cli.io.writers.content_type import ContentType
from rpca_cli.io.writers.factory import check_frame_size
from rpca_cli.options import check_choice, to_flag
from rpca_cli.pipeline.outputs.specs import OUTPUTS, OutputKind, OutputSpec, Requirement
from rpca_cli.pipeline.request import OutputLoad, PipelineRequest
from rpca_cli.runtime.report import Report

_VP9_MEMORY_FACTOR = 4  # Memory of the VP9 encoder, including a second one for alpha, relative to other encoders.
_PRORES_MEMORY_FACTOR = 2  # Frames wait for the ProRes encoder as 16-bit planes.
_SIGNED_MEMORY_FACTOR = 4  # Signed outputs are float32, which is up to 4 times the size of the input's dtype.
_SELECTABLE = Requirement.INPAINTING | Requirement.EDGES  # The outputs with one of these obey --keep.
_CALCIUM_UNSUPPORTED = Requirement.INPAINTING | Requirement.TRACKS | Requirement.PANORAMA


@dataclass(frozen=True)
class RenderRequest(PipelineRequest):
    """A pipeline request with the output options of `rpca_cli.separate`, which documents each field."""

    write: tuple[str, ...] = defaults.WRITE  # See `parse_output_names`.
    format: str | None = None
    no_sound: bool = False
    keep_location: bool = False
    keep: tuple[int, ...] = ()  # See `parse_object_ids`.
    remove: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in self.write or ("",):
            check_choice("write", name, tuple(OUTPUTS))
        if self.format is not None:
            check_choice("format", self.format, choices.FORMATS)
        super().__post_init__()
        if self.soft and Requirement.EDGES not in self.requirements:
            raise UsageError("--soft applies only to mask, foreground and cutout; add one of them to --write")
        self._check_object_selection()
        if self.writes_stdout and (len(self.outputs) > 1 or self.still_outputs):
            raise UsageError("-o - streams one video; select a single output, such as --write foreground")
        if self.writes_stdout and self.format not in (None, *choices.VIDEO_FORMATS):
            raise UsageError(f"-o - streams a video, not {self.format}; use --format mkv or --format mp4")
        for output in self.outputs:
            if self.activity and output.requirements & _CALCIUM_UNSUPPORTED:
                raise UsageError(f"--activity tracks neither objects nor the camera; omit {output.name} from --write")
            if Requirement.DFF in output.requirements and not self.activity:
                raise UsageError(f"--write {output.name} applies only to fluorescence; add --activity")
            if self.writes_stdout and output.content is ContentType.RATIO:
                raise UsageError(f"-o - streams a video, which cannot hold {output.name}; set -o to a directory")
        for output in self.frame_outputs:
            if self.format in ("mp4", "jpg") and output.content is ContentType.WITH_ALPHA:
                raise UsageError(
                    f"{self.format} cannot hold the transparency of {output.name}; use --format mov, webm, mkv or png"
                )

    def _check_object_selection(self) -> None:
        flag = "--keep" if self.keep else "--remove"
        if self.keep and self.remove:
            raise UsageError("--keep and --remove exclude each other; omit one of them")
        if self.keep and not any(output.requirements & _SELECTABLE for output in self.outputs):
            raise UsageError("--keep applies only to removed, mask, foreground and cutout; add one of them to --write")
        if self.remove and Requirement.INPAINTING not in self.requirements:
            raise UsageError("--remove applies only to the 'removed' output; add --write removed")
        if (self.keep or self.remove) and self.live:
            raise UsageError(f"{flag} needs an extra tracking pass, but --live has one pass; omit one of them")
        if self.keep and self.activity:
            raise UsageError("--activity tracks no objects; omit --keep")
        if self.models.classes and (self.keep or self.remove):
            raise UsageError(f"--classes and {flag} exclude each other; omit one of them")
        if self.models.classes and not (self.selects_classes or Requirement.TRACKS in self.requirements):
            raise UsageError("--classes applies only to outputs that show objects; add boxes or mask to --write")
        if self.selects_classes and self.live:
            raise UsageError("--classes with --live applies only to boxes; use --write boxes, or omit --live")

    @property
    def selects_classes(self) -> bool:
        """Whether --classes limits an output that is rendered before tracking, which takes an extra pass."""
        return bool(self.models.classes) and any(output.requirements & _SELECTABLE for output in self.outputs)

    @property
    def outputs(self) -> list[OutputSpec]:
        return [OUTPUTS[name] for name in self.write]

    @property
    def frame_outputs(self) -> list[OutputSpec]:
        """The outputs that have one image per frame, in the requested order."""
        return [output for output in self.outputs if output.kind is not OutputKind.STILL]

    @property
    def still_outputs(self) -> list[OutputSpec]:
        """The outputs that are a single image, in the order of `OUTPUTS`."""
        return [output for output in OUTPUTS.values() if output.kind is OutputKind.STILL and output in self.outputs]

    @property
    def requirements(self) -> Requirement:
        return self._combine_requirements(self.outputs)

    @property
    def frame_requirements(self) -> Requirement:
        return self._combine_requirements(self.frame_outputs)

    def estimate_load(self, source: Source) -> OutputLoad:
        queued_frames = encoder_frames = 0
        for output in self.frame_outputs:
            is_float = output.content in (ContentType.SIGNED, ContentType.RATIO)
            size = output.panel_count * (_SIGNED_MEMORY_FACTOR if is_float else 1)
            format = self.resolve_format(output, source)
            queued_frames += size * (_PRORES_MEMORY_FACTOR if format == "mov" else 1)
            if format in choices.VIDEO_FORMATS:
                encoder_frames += size * (_VP9_MEMORY_FACTOR if format == "webm" else 1)
        return OutputLoad(queued_frames, encoder_frames)

    def check_source(self, source: Source) -> None:
        """Raise `UsageError` if an output would exceed the maximum frame size of its format."""
        if self.format == "jpg" and self.still_outputs:
            check_frame_size("jpg", self.still_outputs[0].name, source.width, source)
        for output in self.frame_outputs:
            width = output.panel_count * source.width
            check_frame_size(self.resolve_format(output, source), output.name, width, source)

    def find_mismatch(self, report: Report) -> str | None:
        if OUTPUTS.keys().isdisjoint(report["outputs"]):  # Commands share the default output directory.
            return "comes from another command"
        return super().find_mismatch(report)

    def has_audio(self, output: OutputSpec, source: Source) -> bool:
        """Return whether `output` should carry the source's audio, if there is any."""
        return output.has_audio and not self.no_sound and self.resolve_format(output, source) in choices.VIDEO_FORMATS

    def resolve_content(self, output: OutputSpec) -> ContentType:
        """Return the content type of `output`. With `soft`, the mask is a matte."""
        return ContentType.MATTE if self.soft and output.content is ContentType.MASK else output.content

    def resolve_format(self, output: OutputSpec, source: Source) -> str:
        """Return the requested format, or else the source's default format if that can store `output`."""
        if output.content is ContentType.RATIO:
            return "npy" if (self.format or source.default_format) == "npy" else "tif"
        if self.format:
            return self.format
        has_alpha = output.content is ContentType.WITH_ALPHA
        if self.writes_stdout:
            # Streams default to lossless, but FFV1 cannot encode large color frames in real time.
            is_lossy = self.live and output.content.has_color and not has_alpha
            return "mp4" if is_lossy else "mkv"
        return "mkv" if has_alpha and source.default_format == "mp4" else source.default_format

    def _combine_requirements(self, outputs: list[OutputSpec]) -> Requirement:
        requirements = Requirement(0)
        for output in outputs:
            requirements |= output.requirements
        return requirements & ~Requirement.EDGES if self.coarse_edges else requirements


def parse_output_names(write: str | Sequence[str] | None, activity: bool) -> tuple[str, ...]:
    """Return the distinct names in `write`, a sequence or a comma-separated string.

    None, and the `defaults.WRITE` object itself, select the default outputs, which depend on `activity`.
    """
    if write is None or write is defaults.WRITE:
        return defaults.WRITE_ACTIVITY if activity else defaults.WRITE
    return tuple(dict.fromkeys(name.strip() for name in (write.split(",") if isinstance(write, str) else write)))


def parse_object_ids(name: str, ids: object) -> tuple[int, ...]:
    """Return the sorted, distinct track IDs of the option `name`: None, an integer, an iterable or text."""
    if ids is None:
        return ()
    items = ids.split(",") if isinstance(ids, str) else ids if isinstance(ids, Iterable) else [ids]
    tokens = [str(item) for item in items]
    if not all(token.strip().isdecimal() and int(token) > 0 for token in tokens):
        raise UsageError(f"{to_flag(name)} takes the ids that --write boxes shows, such as 2,5, not {ids!r}")
    return tuple(sorted({int(token) for token in tokens}))
