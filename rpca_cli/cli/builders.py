"""Builders for click options, and for commands whose `--help` lists the options in titled groups."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import click

from rpca_cli.choices import FORMATS
from rpca_cli.cli.config import attribute_error, is_from_config, load_config
from rpca_cli.cli.console import Console
from rpca_cli.errors import UsageError
from rpca_cli.options import to_flag

PATH_TYPE = click.Path(path_type=Path, readable=False)  # The readers check access and give a more specific error.

_OptionGroups = Mapping[str, Sequence[click.Option]]
_FILE_SUFFIXES = {*FORMATS, "avi", "gif", "jpeg", "tiff", "csv", "json", "mat", "nc"}


def make_option(
    declarations: str, value_type: Any, metavar: str | None, help: str, default: object = None, multiple: bool = False
) -> click.Option:
    """Return an option that takes a value.

    `declarations` holds click's names, separated by spaces. A tuple as `value_type` lists the choices. The value of
    a `multiple` option is a non-empty tuple, or None if the option is absent.
    """
    value_type = click.Choice(value_type) if isinstance(value_type, tuple) else value_type
    settings: dict[str, Any] = {"multiple": True, "callback": _none_if_empty} if multiple else {"default": default}
    return click.Option(declarations.split(), type=value_type, metavar=metavar, help=help, **settings)


def _none_if_empty(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> object:
    return values or None


def make_flag(declarations: str, help: str) -> click.Option:
    """Return a boolean option that defaults to False."""
    return click.Option(declarations.split(), is_flag=True, help=help)


def make_dataclass_options(record_class: Any) -> list[click.Option]:
    """Return an option for each field of a record in `rpca_cli.options`.

    The value type defaults to the field's annotation, or to the first member of a union such as ``int | None``.
    """
    options = []
    for option in fields(record_class):
        value_type, *_ = get_args(option.type) or (option.type,)
        settings = {"value_type": PATH_TYPE if value_type is Path else value_type, **option.metadata}
        if value_type is bool:
            options.append(make_flag(to_flag(option.name), settings["help"]))
        else:
            options.append(make_option(to_flag(option.name), default=option.default, **settings))
    return options


def define_command(name: str, argument: click.Argument, groups: _OptionGroups, epilog: str = "") -> Callable[..., Any]:
    """Return a decorator that turns a function into a command whose `--help` lists `groups` in order.

    The function receives each option as a keyword, and a `progress` reporter that obeys -q and -v.
    """
    return click.command(name, _GroupedCommand, argument=argument, groups=groups, epilog=epilog)


_CONFIG_HELP = "TOML file of options, such as min-area = 40. The command line overrides it."
_GENERAL_OPTIONS = [
    click.Option(["--config"], type=PATH_TYPE, metavar="FILE", help=_CONFIG_HELP, is_eager=True, callback=load_config),
    make_flag("-q --quiet", "Print only errors."),
    make_flag("-v --verbose", "Print debug details."),
]


class _GroupedCommand(click.Command):
    """A command with titled option groups, and with --config, -q and -v."""

    def __init__(self, name: str, argument: click.Argument, groups: _OptionGroups, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        self.option_groups = {**groups, "General": _GENERAL_OPTIONS}
        self.params = [argument, *(option for group in self.option_groups.values() for option in group)]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, group in self.option_groups.items():
            options = [*group, *filter(None, [self.get_help_option(ctx)])] if group is _GENERAL_OPTIONS else group
            with formatter.section(title):
                formatter.write_dl(list(filter(None, (option.get_help_record(ctx) for option in options))))

    def invoke(self, ctx: click.Context) -> Any:
        config_path, quiet, verbose = (ctx.params.pop(name) for name in ("config", "quiet", "verbose"))
        if quiet and verbose:  # One on the command line overrides the other in the file.
            quiet, verbose = not is_from_config(ctx, "quiet"), not is_from_config(ctx, "verbose")
        console = Console(quiet, verbose)
        if console.quiet and console.verbose:
            raise click.UsageError("-q and -v are mutually exclusive.", ctx)
        ctx.params["progress"] = ctx.meta[Console.__name__] = console
        output = ctx.params.get("output")
        if output is not None and output.suffix[1:].lower() in _FILE_SUFFIXES and not os.path.lexists(output):
            console.warn(f"-o takes a directory, not a file name, so {output} will be a directory")
        try:
            return super().invoke(ctx)
        except UsageError as error:
            if config_path is None:
                raise
            raise attribute_error(ctx, config_path, error) from None
