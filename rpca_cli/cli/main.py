"""The `rpca` entry point: lazy subcommand loading, and the mapping of exceptions to exit statuses."""

import atexit
import gc
import io
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from rpca_cli import __version__
from rpca_cli.cli.console import Console, ExitCode, print_error
from rpca_cli.errors import RpcaError, UsageError
from rpca_cli.runtime.report import format_error
from rpca_cli.runtime.signals import interrupt_on_signals

COMMANDS = ("separate", "events", "decloud", "solve", "inspect", "tune")
_CONTEXT_SETTINGS = {"help_option_names": ["-h", "--help"], "show_default": True}


class _LazyGroup(click.Group):
    """A command group that imports a subcommand's module on first use."""

    def main(self, args: Sequence[str] | None = None, *extra_args: Any, **kwargs: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows may use a legacy code page.
            sys.stdout.reconfigure(errors="backslashreplace")
        atexit.register(_skip_final_collection)
        # On Windows click would expand every glob, even a quoted one, and pass only the first match to --mask.
        # The readers expand globs themselves, so only ~ needs expanding here.
        if args is None and sys.platform == "win32":
            args = list(map(os.path.expanduser, sys.argv[1:]))
        return super().main(args, *extra_args, **{**kwargs, "windows_expand_args": False})

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return import_module(f"rpca_cli.cli.{cmd_name}").run_command
        return super().get_command(ctx, cmd_name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _handle_errors(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _handle_errors(ctx):
            result = super().invoke(ctx)
            sys.stdout.flush()  # Raise the error for a full disk or a closed pipe here, not at interpreter shutdown.
            return result


@contextmanager
def _handle_errors(context: click.Context) -> Iterator[None]:
    """Convert signals and exceptions into a one-line error message and an exit status."""
    try:
        with interrupt_on_signals():
            yield
    except click.exceptions.Exit, click.exceptions.NoArgsIsHelpError, BrokenPipeError:
        raise  # click prints the help, and exits silently on a closed pipe.
    except KeyboardInterrupt:
        _discard_pending_output()
        print_error("interrupted")
        context.exit(ExitCode.INTERRUPTED)
    except click.UsageError as error:
        command_path = (error.ctx or context).command_path
        print_error(f"{' '.join(error.format_message().split())} See '{command_path} --help'.")
        context.exit(ExitCode.USAGE_ERROR)
    except Exception as error:
        if not isinstance(error, RpcaError) and (console := context.meta.get(Console.__name__)):
            console.debug(traceback.format_exc())
        print_error(format_error(error))
        context.exit(ExitCode.USAGE_ERROR if isinstance(error, UsageError) else ExitCode.FAILURE)


def _skip_final_collection() -> None:
    """Keep the garbage collector from visiting numba's objects at exit, which would take half a second."""
    if "torch" not in sys.modules:  # Its extension modules would print every uncollected object as a leak.
        gc.freeze()


def _discard_pending_output() -> None:
    """Redirect standard output to the null device, so that the flush at exit cannot block on a stalled reader."""
    with suppress(OSError, ValueError), Path(os.devnull).open("wb") as devnull:
        os.dup2(devnull.fileno(), sys.stdout.fileno())


@click.group("rpca", cls=_LazyGroup, context_settings=_CONTEXT_SETTINGS)
@click.version_option(__version__, message="rpca %(version)s")
def main() -> None:
    """Separate a video or image stack into background and foreground by robust PCA.

    \b
    Examples:
      rpca separate video.mp4
      rpca events video.mp4 --clips
      rpca decloud images/ --mask masks/

    \b
    Exit status: 0 success, 1 invalid input or failed write, 2 usage error,
    3 written but not converged, 130 interrupted.

    \b
    Shell completion (or zsh_source, fish_source):
      eval "$(_RPCA_COMPLETE=bash_source rpca)"
    """
