"""SAM 2's video model from transformers, which implements `segmentation.mask_propagation.VideoSegmenter`."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.models.loading import LOCAL_SETTINGS, fetch_model, select_device, translate_loading_errors
from rpca_cli.segmentation.mask_propagation import Prediction

_PIXEL_MEAN = 255 * np.array([0.485, 0.456, 0.406], np.float32)  # ImageNet's statistics, which SAM 2 is trained with.
_PIXEL_STD = 255 * np.array([0.229, 0.224, 0.225], np.float32)
_BOX_LABELS = [2, 3]  # SAM 2 encodes a box as two labelled points.
_POINT_LABEL = 1


class PretrainedSegmenter:
    """The model in `directory`, configured for square images of side `input_size`, a multiple of 32.

    Each call has its own inference session, which holds only the memories that the caller passes.
    """

    def __init__(self, directory: Path, device: str, input_size: int) -> None:
        import transformers

        self._device = select_device(device)
        with translate_loading_errors(directory, "SAM 2 video model", "--refine-model"):
            config = transformers.AutoConfig.from_pretrained(directory, **LOCAL_SETTINGS)
            if not isinstance(config, transformers.Sam2VideoConfig):
                raise ValueError(f"its model_type is {config.model_type}")
            config.image_size = config.prompt_encoder_config.image_size = input_size
            config.memory_attention_rope_feat_sizes = [input_size // 16] * 2
            config.vision_config.backbone_feature_sizes = [[input_size // stride] * 2 for stride in (4, 8, 16)]
            model = transformers.Sam2VideoModel.from_pretrained(
                directory, config=config, use_safetensors=True, **LOCAL_SETTINGS
            )
        self._model = model.to(self._device).eval()

    def segment_prompt(self, image: Array, box: Array | None, points: Array) -> Prediction:
        import torch

        session = self._create_session()
        corners, corner_labels = ([], []) if box is None else (box.tolist(), _BOX_LABELS)
        coordinates = torch.tensor(corners + points.tolist(), dtype=torch.float32)
        labels = torch.tensor(corner_labels + [_POINT_LABEL] * len(points), dtype=torch.int32)
        session.add_point_inputs(0, 0, {"point_coords": coordinates[None, None], "point_labels": labels[None, None]})
        session.obj_with_new_inputs = [0]
        return self._run_model(session, image, 0)

    def propagate_mask(self, image: Array, memories: Sequence[Any]) -> Prediction:
        session = self._create_session()
        for index, memory in enumerate(memories):
            session.store_output(0, index, output_value=memory, is_conditioning_frame=index == 0)
        return self._run_model(session, image, len(memories))

    def _create_session(self) -> Any:
        import torch
        import transformers

        session = transformers.Sam2VideoInferenceSession(
            inference_device=self._device, inference_state_device=self._device, dtype=torch.float32
        )
        session.obj_id_to_idx(0)  # Registers the only object.
        return session

    def _run_model(self, session: Any, image: Array, index: int) -> Prediction:
        import torch

        pixels = torch.from_numpy((image - _PIXEL_MEAN) / _PIXEL_STD).permute(2, 0, 1)
        logits = self._model(session, frame_idx=index, frame=pixels).pred_masks[0, 0].cpu().numpy()
        output = session.output_dict_per_obj[0]["non_cond_frame_outputs" if index else "cond_frame_outputs"][index]
        memory = {key: output[key] for key in ("maskmem_features", "maskmem_pos_enc", "object_pointer")}
        return Prediction(logits, memory)


@lru_cache(maxsize=1)  # The inputs of a batch share the model.
def load_segmenter(name: str, device: str, input_size: int) -> PretrainedSegmenter:
    return PretrainedSegmenter(fetch_model(name, "--refine-model"), device, input_size)
