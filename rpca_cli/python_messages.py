"""Respelling of command-line flags as keywords in the errors and warnings that Python callers receive.

Messages throughout the package name options as flags (`--min-area 40`). The command line prints them unchanged.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path

from rpca_cli import choices
from rpca_cli.errors import RpcaError
from rpca_cli.options import to_flag
from rpca_cli.pipeline.outputs.specs import OUTPUTS

# tests/test_python_messages.py checks these tables against the commands' flags.
_BOOLEAN_KEYWORDS = """activity allow_damaged clips exact gray join keep_location live no_sound nonnegative overwrite
    refine shadows skip_existing soft uncertainty""".split()  # noqa: SIM905
_VALUE_KEYWORDS = """background bands block_size dataset dates delta detail end energy epsilon every fps huber_delta
    ignore interval jobs keep lam lambda_l lambda_s line linger mask_dilate mask_threshold max_area max_iter
    memory merge min_area min_duration nodata objects pad rank region remove scale sensitivity start tau threads
    tol""".split()  # noqa: SIM905
# The words that count as a flag's value. Any other word after a flag is part of the sentence.
_KEYWORD_CHOICES = {
    "classes": ("all",),
    "clouds": choices.CLOUD_MODES,
    "detector_model": (),
    "device": choices.DEVICES,
    "export": choices.EXPORT_FORMATS,
    "format": choices.FORMATS,
    "formulation": choices.FORMULATIONS,
    "loss": choices.LOSSES,
    "mask": ("none",),
    "mask_preset": choices.MASK_PRESETS,
    "output": ("-",),
    "refine_model": (),
    "scheduler": ("local",),
    "solver": choices.SOLVERS,
    "sparse_sign": choices.SPARSE_SIGNS,
    "stabilize": choices.STABILIZE_MODES,
    "write": tuple(OUTPUTS),
}
_KEYWORDS = {"-o": "output"} | {to_flag(key): key for key in (*_BOOLEAN_KEYWORDS, *_VALUE_KEYWORDS, *_KEYWORD_CHOICES)}

_QUOTED_PATTERN = r"""`[^`]*`|"[^"]*"|(?<!\w)'[^']*'(?!\w)"""
# A whole-word flag, and the word after it if that could be a value.
_FLAG_PATTERN = r"(?<![^\s(])(?P<flag>--[a-z-]+|-o)(?![\w/\\-]|\.\w)(?: (?P<word>-?\w[\w.,:/+-]*(?<=\w)|-(?![\w-])))?"
_NUMBER_PATTERN = r"-?\d[\d.]*(e[+-]?\d+)?"
_PACKAGE_DIRECTORY = f"{Path(__file__).parent}{os.sep}"


def respell_flags(message: str, file_names: Iterable[str] = ()) -> str:
    """Return `message` with known flags as keywords: `max_iter`, `min_area=40`, `stabilize="off"`, `gray=True`.

    Quoted text and flags that have no keyword stay unchanged. So do `file_names`, and an existing path that precedes
    the first colon, since a file name may contain a space followed by a flag.
    """
    label = message.partition(": ")[0]
    names = [*file_names, label] if os.path.lexists(label) else file_names
    protected = [re.escape(name) for name in names if re.search(_FLAG_PATTERN, name)]
    return re.sub("|".join([*protected, _QUOTED_PATTERN, _FLAG_PATTERN]), _respell_match, message)


def emit_warning(message: str) -> None:
    """Issue `message` as a `UserWarning` with keywords, attributed to the first caller outside this package."""
    warnings.warn(respell_flags(message), skip_file_prefixes=(_PACKAGE_DIRECTORY,), stacklevel=2)


def with_keyword_messages[**Params, Result](function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Wrap `function` so that its `RpcaError`s, and the messages in its result, name keywords instead of flags."""

    @wraps(function)
    def call_function(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        file_names = _list_paths([*args, *kwargs.values()])
        try:
            result = function(*args, **kwargs)
        except RpcaError as error:
            error.args = (respell_flags(str(error), file_names),)
            raise
        _respell_result(result, file_names)
        return result

    return call_function


def _respell_match(match: re.Match[str]) -> str:
    keyword, word = _KEYWORDS.get(match["flag"]), match["word"]
    if keyword is None:
        return match[0]
    if keyword in _BOOLEAN_KEYWORDS:
        keyword += "=True"
    elif word and re.fullmatch(_NUMBER_PATTERN, word):
        return f"{keyword}={word}"
    elif word and (word[0].isdigit() or set(word.split(",")) <= set(_KEYWORD_CHOICES.get(keyword, ()))):
        return f'{keyword}="{word}"'
    return f"{keyword} {word}" if word else keyword


def _respell_result(result: object, file_names: list[str]) -> None:
    """Respell, in place, the messages of a report, a list of reports, a `Decomposition` or a `Separation`."""
    match result:
        case list():
            for report in result:
                _respell_result(report, file_names)
        case dict({"error": str(message)} as report):
            report["error"] = respell_flags(message, file_names)
        case dict({"warnings": messages}) | object(warnings=list(messages)) | object(report={"warnings": messages}):
            messages[:] = [respell_flags(message, file_names) for message in messages]


def _list_paths(arguments: list[object]) -> list[str]:
    """Return the arguments that could be paths, including the items of lists and tuples."""
    items = (item for value in arguments for item in (value if isinstance(value, list | tuple) else [value]))
    return [os.fsdecode(item) for item in items if isinstance(item, str | os.PathLike)]
