"""Robust PCA for matrices, video and satellite stacks.

The names in ``__all__`` are the public interface, with `RobustPCA`, which a star import omits because it needs
the extra "sklearn". The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpca_cli.errors import InputError, RpcaError, UsageError

if TYPE_CHECKING:
    from rpca_cli.api import Subtractor, events, separate, separate_frames
    from rpca_cli.commands.decloud.cube import decloud_cube
    from rpca_cli.commands.decloud.run import decloud
    from rpca_cli.core.decompose import decompose
    from rpca_cli.core.solve import Decomposition
    from rpca_cli.estimator import RobustPCA as RobustPCA

__version__ = "0.3.0"
__all__ = [
    "Decomposition",
    "InputError",
    "RpcaError",
    "Subtractor",
    "UsageError",
    "decloud",
    "decloud_cube",
    "decompose",
    "events",
    "separate",
    "separate_frames",
]

# Imported on first access, so that `rpca --help` loads no numerical libraries.
_LAZY_MODULES = {
    "Decomposition": "core.solve",
    "RobustPCA": "estimator",
    "decompose": "core.decompose",
    "decloud": "commands.decloud.run",
    "decloud_cube": "commands.decloud.cube",
    **dict.fromkeys(("events", "separate", "separate_frames", "Subtractor"), "api"),
}


def __getattr__(name: str) -> Any:
    """Import a public name. A function is wrapped so that its messages name keywords instead of flags."""
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rpca_cli.python_messages import with_keyword_messages

    value = getattr(import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
    if not isinstance(value, type):
        value = with_keyword_messages(value)
        value.__module__ = __name__  # pickle looks a function up by module and name, and must find the wrapper.
    return globals().setdefault(name, value)
