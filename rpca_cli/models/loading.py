"""Locating, downloading and loading a pretrained model, and selecting the device that runs it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from rpca_cli.errors import InputError, UsageError
from rpca_cli.runtime.resources import format_size

# Neither code nor pickled weights are downloaded.
_MODEL_FILES = ["config.json", "preprocessor_config.json", "model*.safetensors", "model.safetensors.index.json"]
LOCAL_SETTINGS = {"local_files_only": True, "trust_remote_code": False}  # For every `from_pretrained`.


def fetch_model(name: str, flag: str, log: Callable[[str], None] = lambda _: None) -> Path:
    """Return the directory of the model `name`, the value of `flag`. Download it first unless it is cached."""
    if not all(map(find_spec, ("torch", "transformers"))):
        raise UsageError("pretrained models need PyTorch; install it with: pip install 'rpca-cli[models]'")
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # huggingface_hub reads it on import.
    directory = Path(name) if Path(name).is_dir() else _find_cached_model(name) or _download_model(name, flag, log)
    if not _is_complete(directory):
        raise InputError(f"{name}: lacks config.json or safetensors weights; set {flag} to a model that has both")
    return directory


@contextmanager
def translate_loading_errors(directory: Path, model_kind: str, flag: str) -> Iterator[None]:
    """Silence transformers, and raise `InputError` if the block fails to load `directory` as a `model_kind`."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        yield
    except Exception as error:  # transformers, timm and safetensors each have their own.
        reason = str(error).partition("\n")[0]
        raise InputError(f"{directory}: is no {model_kind} ({reason}); set another {flag}") from error


def select_device(device: str) -> str:
    """Return the PyTorch device for --device: with "auto", a GPU if there is one."""
    import torch

    availability = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if device == "auto":
        return next(name for name, is_available in availability.items() if is_available)
    if not availability[device]:
        raise UsageError(f"--device {device} is not available to PyTorch on this machine; use --device cpu")
    return device


def _is_complete(directory: Path) -> bool:
    return (directory / "config.json").is_file() and any(directory.glob("*.safetensors"))


def _find_cached_model(name: str) -> Path | None:
    from huggingface_hub import snapshot_download

    try:
        directory = Path(snapshot_download(name, allow_patterns=_MODEL_FILES, local_files_only=True))
    except OSError, ValueError:
        return None
    return directory if _is_complete(directory) else None


def _download_model(name: str, flag: str, log: Callable[[str], None]) -> Path:
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import disable_progress_bars

    disable_progress_bars()
    try:
        files = snapshot_download(name, allow_patterns=_MODEL_FILES, dry_run=True)
        log(f"downloading {name} ({format_size(sum(file.file_size for file in files))}) from huggingface.co")
        return Path(snapshot_download(name, allow_patterns=_MODEL_FILES))
    except Exception as error:  # The HTTP client's exceptions share no other base class with huggingface_hub's.
        raise InputError(
            f"{name}: is neither a directory nor cached, and cannot be downloaded ({type(error).__name__}); check the"
            f" id and the connection to huggingface.co, or set {flag} to a directory"
        ) from error
