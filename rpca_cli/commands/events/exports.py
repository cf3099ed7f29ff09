"""--export: the tracks in MOTChallenge's format, and their instance masks and frames in COCO's."""

import json
import shutil
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import cv2
import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.commands.events.snapshots import FrameSnapshot, encode_full_frame
from rpca_cli.commands.events.tables import iter_object_rows
from rpca_cli.io.source import Source
from rpca_cli.pipeline.engines.frame_cache import create_changed_error
from rpca_cli.pipeline.tracking_stage import TrackedFrame
from rpca_cli.segmentation.instances import label_instances

_DEFAULT_CATEGORY = "object"


class MotExporter:
    """Writes frame, id, left, top, width, height, confidence and three unused columns, counting from 1."""

    output_name = "mot.txt"

    def __init__(self, directory: Path, source: Source, exit_stack: ExitStack) -> None:
        self._source = source
        self._file = exit_stack.enter_context((directory / self.output_name).open("w", encoding="ascii"))

    def add_frame(self, frame: TrackedFrame[FrameSnapshot]) -> None:
        for row in iter_object_rows(frame, self._source):
            if row["area"]:  # With --objects, an object that has not appeared yet has a placeholder row.
                cells = row["frame"] + 1, row["id"], row["x"] + 1, row["y"] + 1, row["width"], row["height"]
                self._file.write(",".join(map(str, cells)) + ",1,-1,-1,-1\n")

    def finalize_export(self) -> None:
        self._file.flush()


class CocoExporter:
    """Writes coco/annotations.json and coco/images/ in constant memory, at the size of the frames after --scale."""

    output_name = "coco"

    def __init__(self, directory: Path, source: Source, exit_stack: ExitStack) -> None:
        self._source = source
        self._directory = directory / self.output_name
        (self._directory / "images").mkdir(parents=True)
        self._file = exit_stack.enter_context((self._directory / "annotations.json").open("w", encoding="ascii"))
        self._file.write('{"info":{},"licenses":[],"annotations":[')
        self._category_ids: dict[str, int] = {}
        self._images_file = exit_stack.enter_context(tempfile.TemporaryFile("w+", dir=self._directory))  # noqa: SIM115
        self._image_count = self._annotation_count = 0
        # Track ids are final hundreds of frames late, so the frames are read again, unless the source is live.
        self._frames = enumerate(exit_stack.enter_context(closing(source.iter_frames())))

    def add_frame(self, frame: TrackedFrame[FrameSnapshot]) -> None:
        if not frame.observations or frame.payload.mask_png is None:
            return
        width, height = self._source.plane_size
        soft_mask = cv2.imdecode(np.frombuffer(frame.payload.mask_png, np.uint8), cv2.IMREAD_GRAYSCALE)
        assert soft_mask is not None
        mask = (cv2.resize(soft_mask, (width, height)) > 127).view(np.uint8)
        labels = label_instances(mask, np.array([observation.box.ravel() for observation in frame.observations]))
        previous_count = self._annotation_count
        for label, observation in enumerate(frame.observations, 1):
            if (instance := (labels == label).view(np.uint8)).any():
                self._write_annotation(instance, observation.id, observation.class_name or _DEFAULT_CATEGORY)
        if self._annotation_count > previous_count:
            self._write_image(frame, width, height)

    def finalize_export(self) -> None:
        categories = [{"id": id, "name": name} for name, id in (self._category_ids or {_DEFAULT_CATEGORY: 1}).items()]
        self._file.write(f'\n],"categories":{json.dumps(categories)},"images":[')
        self._images_file.seek(0)
        shutil.copyfileobj(self._images_file, self._file)
        self._file.write("\n]}\n")
        self._file.flush()
        self._images_file.close()

    def _write_annotation(self, instance: Array, track_id: int, category: str) -> None:
        annotation = {
            "id": self._annotation_count + 1,
            "image_id": self._image_count + 1,
            "category_id": self._category_ids.setdefault(category, len(self._category_ids) + 1),
            "track_id": track_id,
            "bbox": cv2.boundingRect(instance),
            "area": cv2.countNonZero(instance),
            "iscrowd": 0,
            "segmentation": {"size": instance.shape, "counts": encode_rle(instance)},
        }
        self._file.write(f"{',' * bool(self._annotation_count)}\n{json.dumps(annotation)}")
        self._annotation_count += 1

    def _write_image(self, frame: TrackedFrame[FrameSnapshot], width: int, height: int) -> None:
        number = frame.start.frame_index
        name = f"images/{number:06d}.jpg"
        (self._directory / name).write_bytes(frame.payload.full_jpeg or self._read_jpeg(number))
        image = {"id": self._image_count + 1, "file_name": name, "width": width, "height": height, "frame": number}
        self._images_file.write(f"{',' * bool(self._image_count)}\n{json.dumps(image)}")
        self._image_count += 1

    def _read_jpeg(self, frame_number: int) -> bytes:
        for index, frame in self._frames:
            if self._source.get_frame_number(index, frame) == frame_number:
                return encode_full_frame(frame, self._source)
        raise create_changed_error(self._source)


EXPORTERS: dict[str, type[MotExporter | CocoExporter]] = {"mot": MotExporter, "coco": CocoExporter}


def encode_rle(mask: Array) -> str:
    """Return COCO's compressed run-length encoding of the (height, width) `mask` of 0 and 1.

    Runs alternate from background, in column-major order. From the fourth on, each is stored as its difference from the
    run two before, as a signed number in groups of 5 bits, with a sixth bit for continuation and an offset of 48.
    """
    boundaries = np.flatnonzero(np.diff(mask.ravel("F"), prepend=np.uint8(0)))
    runs = np.diff(boundaries, prepend=0, append=mask.size).tolist()
    characters = bytearray()
    for index, run in enumerate(runs):
        value = run - runs[index - 2] if index > 2 else run
        while not -16 <= value < 16:
            characters.append(48 + (value & 0x1F | 0x20))
            value >>= 5
        characters.append(48 + (value & 0x1F))
    return characters.decode("ascii")
