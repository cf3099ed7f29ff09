"""A pretrained object detector from transformers, which implements `tracking.classification.CropDetector`."""

import json
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

from rpca_cli.arrays import Array
from rpca_cli.errors import InputError, UsageError
from rpca_cli.models.loading import LOCAL_SETTINGS, fetch_model, select_device, translate_loading_errors
from rpca_cli.options import ModelOptions
from rpca_cli.tracking.classification import Detections

_MOVABLE_COCO_CLASSES = {
    *("person", "frisbee", "kite", "sports ball"),
    *("airplane", "bicycle", "boat", "bus", "car", "motorcycle", "train", "truck"),
    *("bear", "bird", "cat", "cow", "dog", "elephant", "giraffe", "horse", "sheep", "zebra"),
}
_MIN_SCORE = 0.02  # Weaker detections cannot change a track's class.


class PretrainedDetector:
    """The model in `directory`, limited to the classes that can move."""

    def __init__(self, directory: Path, device: str) -> None:
        import transformers

        self._class_names = _read_class_names(directory)
        self._device = select_device(device)
        with translate_loading_errors(directory, "object detector", "--detector-model"):
            self._processor = transformers.AutoImageProcessor.from_pretrained(directory, **LOCAL_SETTINGS)
            model = transformers.AutoModelForObjectDetection.from_pretrained(
                directory, use_safetensors=True, **LOCAL_SETTINGS
            )
        self._static_labels = [label for label in model.config.id2label if label not in self._class_names]
        self._model = model.to(self._device).eval()

    def detect_objects(self, crops: Sequence[Array]) -> list[Detections]:
        import torch

        inputs = self._processor(images=list(crops), do_resize=False, return_tensors="pt").to(self._device)
        with torch.inference_mode():
            outputs = self._model(**inputs)
            # The softmax then covers only movable classes, since "cell phone" can outscore a car from above.
            outputs.logits[..., self._static_labels] = -torch.inf
        sizes = [crop.shape[:2] for crop in crops]
        detections = []
        for result in self._processor.post_process_object_detection(outputs, _MIN_SCORE, sizes):
            labels, scores, boxes = (result[key].cpu().numpy() for key in ("labels", "scores", "boxes"))
            detections.append(Detections([self._class_names[label] for label in labels], scores, boxes))
        return detections


def prepare_detector(options: ModelOptions, log: Callable[[str], None]) -> None:
    """Download the detector if necessary, and raise `UsageError` for a name in --classes that it does not know."""
    known_names = sorted(set(_read_class_names(fetch_model(options.detector_model, "--detector-model", log)).values()))
    if unknown_names := [name for name in options.selected_classes if name not in known_names]:
        raise UsageError(f"--classes cannot be {unknown_names[0]!r}; use all, or any of {', '.join(known_names)}")


@lru_cache(maxsize=1)  # The inputs of a batch share the model.
def load_detector(options: ModelOptions) -> PretrainedDetector:
    return PretrainedDetector(fetch_model(options.detector_model, "--detector-model"), options.device)


def _read_class_names(directory: Path) -> dict[int, str]:
    """Return the model's lowercase class names by label. Of COCO's, only those of things that move are kept."""
    path = directory / "config.json"
    try:
        names = {int(label): name.lower() for label, name in json.loads(path.read_bytes())["id2label"].items()}
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}: has no valid id2label; set --detector-model to an object detector") from error
    movable_names = {label: name for label, name in names.items() if name in _MOVABLE_COCO_CLASSES}
    return movable_names if len(movable_names) == len(_MOVABLE_COCO_CLASSES) else names
