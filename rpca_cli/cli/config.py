"""--config: option defaults from a TOML file, keyed by long flag without the dashes."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rpca_cli.errors import UsageError


def load_config(context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    """Read `path` into the context's default map, so that the command line overrides it."""
    if path is None:
        return None
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}; check the name given to --config") from error
    except ValueError as error:
        raise UsageError(f"{path}: is not valid UTF-8 TOML: {error}") from error
    options = _get_options_by_key(context)
    defaults = {}
    for key, value in settings.items():
        if key not in options:
            similar_keys = difflib.get_close_matches(key, options, n=1)
            hint = f"did you mean {similar_keys[0]}?" if similar_keys else f"see '{context.command_path} --help'"
            raise UsageError(f"{path}: unknown key {key!r}; {hint}")
        try:
            defaults[options[key].name] = _convert_value(context, options[key], value)
        except click.BadParameter as error:
            raise UsageError(f"{path}: key {key!r}: {error.message}") from error
    context.default_map = defaults
    return path


def is_from_config(context: click.Context, name: str | None) -> bool:
    """Return whether the value of the parameter `name` came from the file."""
    return context.get_parameter_source(name or "") is ParameterSource.DEFAULT_MAP


def attribute_error(context: click.Context, path: Path, error: UsageError) -> UsageError:
    """Return `error`, prefixed with the file and the keys if it names flags whose values came from `path`."""
    keys = [
        repr(key)
        for key, option in _get_options_by_key(context).items()
        if is_from_config(context, option.name) and re.search(rf"--{key}(?![\w-])", str(error))
    ]
    return UsageError(f"{path}: key {' and '.join(keys)}: {error}") if keys else error


def _get_options_by_key(context: click.Context) -> dict[str, click.Option]:
    options = [parameter for parameter in context.command.params if isinstance(parameter, click.Option)]
    return {flag[2:]: option for option in options for flag in option.opts if flag[:2] == "--" and flag != "--config"}


def _convert_value(context: click.Context, option: click.Option, value: Any) -> Any:
    """Return a TOML `value` as the text that the command line would give, after checking it against the option's type.

    An array is a comma-separated list. For a repeatable option, an array of strings or arrays gives one value each.
    """
    if option.is_flag != isinstance(value, bool) or isinstance(value, dict):
        raise click.BadParameter(f"takes {'true or false' if option.is_flag else 'a number or text'}, not {value!r}")
    if option.is_flag:
        return value
    is_repeated = option.multiple and isinstance(value, list) and all(isinstance(item, str | list) for item in value)
    texts = [_join_items(item) for item in (value if is_repeated else [value])]
    for text in texts:
        option.type.convert(text, option, context)
    return texts if option.multiple else texts[0]


def _join_items(value: Any) -> str:
    return ",".join(map(_join_items, value)) if isinstance(value, list) else str(value)
