"""Atomic output: a result directory is published completely or not at all.

A result is written to a hidden staging directory. A new destination is created by a single rename. In an existing
destination, the old report is removed first and the new report is moved in last, so a report always describes the files
next to it. During that swap, the staging directory contains the previous files and a journal of the renames, from which
a later run can roll back after a crash.
"""

import errno
import itertools
import json
import os
import platform
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from rpca_cli.errors import InputError, UsageError
from rpca_cli.runtime.report import REPORT_FILENAME, list_files, read_report
from rpca_cli.runtime.signals import raise_if_interrupted

_RenamePair = tuple[Path, Path]

_STAGING_PREFIX = ".rpca-partial-"
_STAGING_PATTERN = re.compile(re.escape(_STAGING_PREFIX) + r"(?P<host>[0-9a-f]{8})-(?P<pid>\d+)-\w+")
_JOURNAL_FILENAME = "journal.json"
_LOCK_FILENAME = ".rpca-lock"
_RENAME_RETRY_DELAYS = (0.05, 0.1, 0.25, 0.5, 1, 2)  # Seconds.
_STALE_AGE_SECONDS = 7 * 24 * 3600  # For staging directories of other hosts, whose PIDs cannot be checked.


@contextmanager
def stage_output(
    destination: Path, *, overwrite: bool, inputs: Sequence[Path], on_fallback: Callable[[Path], None] | None = None
) -> Iterator[Path]:
    """Yield an empty directory, and publish its content to `destination` if the block raises no exception.

    A previous result is replaced only with `overwrite`, and files in `inputs` never are. Pass `on_fallback` for a
    result that cannot be recomputed: if `destination` has become unavailable, the result is moved to a numbered
    directory such as `out-2`, and `on_fallback` is called with that path.
    """
    if str(destination) == "-":
        raise UsageError("only `rpca separate` and `rpca events` can stream with -o -; pass a directory")
    try:
        target = Path(os.path.realpath(destination))
        existing_ancestor = next(path for path in (target, *target.parents) if path.exists())
        if not existing_ancestor.is_dir():
            raise InputError(f"{destination}: {existing_ancestor.name} is a file, not a directory; choose another -o")
        recover_stale_staging(target)
        _check_replaceable(destination, _list_previous_files(target), overwrite, inputs)
        with ExitStack() as stack:
            staging = stack.enter_context(create_staging_directory(existing_ancestor))
            (staging / "new").mkdir()
            # Fail before the work if the file system rejects a name, for instance for its length.
            (staging / "probe" / target.relative_to(existing_ancestor)).mkdir(parents=True)
            yield staging / "new"
            raise_if_interrupted()
            try:
                if existing_ancestor != target:
                    if _try_rename_result(staging / "new", target):
                        return
                    # A concurrent run has created the directory.
                    inner_staging = stack.enter_context(create_staging_directory(target))
                    _rename_with_retry(staging / "new", inner_staging / "new")
                    staging = inner_staging
                _replace_result(staging, destination, overwrite, inputs)
            except InputError, OSError:
                # If a journal exists, some files have been moved and the staged result is incomplete.
                if on_fallback is None or (staging / _JOURNAL_FILENAME).exists():
                    raise
                on_fallback(_move_to_fallback(staging / "new", target))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(_format_os_error(error, destination, inputs)) from error


def publish_file(path: Path, content: bytes, *, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Write `content` to `path` atomically. Existing files require `overwrite`, and `inputs` are never replaced."""
    try:
        if path.exists() and any(path.samefile(input) for input in inputs):
            raise InputError(f"{path}: the output would replace this input; choose another name")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; pass --overwrite or choose another name")
        with create_staging_directory(path.absolute().parent) as staging:
            (staging / "file").write_bytes(content)
            (staging / "file").replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}); choose another path") from error


def get_default_output(stem: str) -> Path:
    """Return the output directory that is used without -o."""
    return Path(f"{stem}_rpca")


def has_complete_result(destination: Path) -> bool:
    """Return whether `destination` contains a report and every file that the report lists."""
    report = read_report(destination)
    return report is not None and all((destination / name).exists() for name in report["files"])


@contextmanager
def create_staging_directory(parent: Path) -> Iterator[Path]:
    """Create a hidden directory in `parent`, named after this host and process, and remove it on exit."""
    staging = parent / f"{_STAGING_PREFIX}{_get_host_id()}-{os.getpid()}-{secrets.token_hex(4)}"
    # On Windows the result would inherit private permissions, and keep them after it is moved.
    staging.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        yield staging
    finally:
        _remove_staging(staging)


def is_staging_path(path: Path) -> bool:
    """Return whether `path` is a staging directory or is inside one."""
    return any(_STAGING_PATTERN.fullmatch(part) for part in path.parts)


def find_persistent_ancestor(directory: Path) -> Path:
    """Return the nearest of `directory` and its ancestors that exists and is outside any staging directory."""
    directory = directory.absolute()
    return next(path for path in (directory, *directory.parents) if path.exists() and not is_staging_path(path))


def recover_stale_staging(destination: Path) -> None:
    """Roll back and remove the staging directories of dead processes in `destination` and its ancestors."""
    destination = destination.absolute()
    for parent in (destination, *destination.parents):
        with suppress(OSError):
            for staging in parent.glob(f"{_STAGING_PREFIX}*"):
                if _is_stale(staging):
                    if (parent / _LOCK_FILENAME).exists():
                        with lock_directory(parent):
                            pass  # Releasing the lock removes a lock file left by the dead process.
                    _remove_staging(staging)


@contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Hold an exclusive inter-process lock on `directory`, or run unlocked if it cannot be locked.

    The lock file is inside `directory`, so that all users and hosts share it, and is removed on release. Callers
    must have a staging directory in `directory`, whose recovery removes the lock file after a crash.
    """
    from filelock import FileLock  # Slow to import, and not needed to publish to a new directory.

    path = directory / _LOCK_FILENAME
    lock = FileLock(path, mode=0o666, fallback_to_soft=False)
    with suppress(OSError):
        lock.acquire()
    try:
        yield
    finally:
        # Unlink before releasing: filelock makes a waiter retry if it has locked an unlinked file. On Windows this
        # fails while the file is open, and `release` removes it.
        with suppress(OSError):
            path.unlink()
        lock.release()


def _replace_result(staging: Path, destination: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Replace the previous result with the staged one, preserving unrelated files."""
    target, result = staging.parent, staging / "new"
    report_path = target / REPORT_FILENAME
    with lock_directory(target):
        conflicts = {name for name in list_files(result) if _is_contained_file(target, name)}
        obsolete_names = _list_previous_files(target) | conflicts
        _check_replaceable(destination, obsolete_names, overwrite, inputs)
        obsolete_paths = sorted(_collapse_directories(target, obsolete_names), key=lambda path: path != report_path)
        backup_moves = [(path, staging / f"earlier-{index}") for index, path in enumerate(obsolete_paths)]
        install_moves = _plan_install_moves(result, target, set(obsolete_paths))
        _rename_with_journal(staging, backup_moves + sorted(install_moves, key=lambda move: move[1] == report_path))


def _list_previous_files(directory: Path) -> set[str]:
    """Return the relative paths of the remaining files of a previous result in `directory`."""
    names = {REPORT_FILENAME, *(read_report(directory) or {"files": []})["files"]}
    # Ignore names that escape the directory through ".." or a symlink, even if the report lists them.
    return {name for name in names if _is_contained_file(directory, name)}


def _is_contained_file(directory: Path, name: str) -> bool:
    path = directory / name
    return path.is_file() and path.is_relative_to(directory) and path.parent.resolve() == path.parent


def _check_replaceable(destination: Path, names: set[str], overwrite: bool, inputs: Sequence[Path]) -> None:
    """Raise InputError if the existing files `names` include an input, or if `overwrite` is not set."""
    if not names:
        return
    input_ids = {_get_file_id(file) for path in inputs if path.exists() for file in (path, path.resolve())}
    for name in sorted(names):
        if _get_file_id(destination / name) in input_ids:
            raise InputError(f"{destination / name}: the output would replace this input; choose another -o")
    if not overwrite:
        hint = "pass --overwrite to replace it, or choose another -o"
        raise InputError(f"{destination}: already contains {_describe_files(names)}; {hint}")


def _describe_files(names: set[str]) -> str:
    """Summarize `names` with up to three outputs, since the result may be from a different command."""
    if REPORT_FILENAME not in names:
        return min(names)
    outputs = sorted({Path(name).parts[0] for name in names} - {REPORT_FILENAME})
    summary = ", ".join([*outputs[:3], "..."] if len(outputs) > 3 else outputs)
    return f"a result ({summary or REPORT_FILENAME})"


def _get_file_id(path: Path) -> tuple[int, int | str]:
    """Return (device, inode), with the path in place of an inode of 0, as on some Windows network drives."""
    stat = path.lstat()
    return stat.st_dev, stat.st_ino or os.path.normcase(path.resolve())


def _collapse_directories(target: Path, names: set[str]) -> set[Path]:
    """Return the paths of `names`, substituting a subdirectory of `target` for its files if it has no others."""
    paths = {target / name for name in names}
    for directory in {path.parent for path in paths if path.parent.parent == target} - {target}:
        entries = set(directory.iterdir())
        if entries <= paths:
            paths = paths - entries | {directory}
    return paths


def _plan_install_moves(result: Path, target: Path, obsolete_paths: set[Path]) -> Iterator[_RenamePair]:
    """Yield the renames that move `result` into `target`, merging into existing subdirectories."""
    for source in result.iterdir():
        target_path = target / source.name
        if target_path in obsolete_paths or not os.path.lexists(target_path):
            yield source, target_path
        elif source.is_dir() and target_path.is_dir() and not target_path.is_symlink():
            yield from _plan_install_moves(source, target_path, obsolete_paths)
        else:
            raise InputError(f"{target_path}: conflicts with an output of the same name; move it or choose another -o")


def _try_rename_result(result: Path, target: Path) -> bool:
    """Rename `result` to `target`, creating its parents. Return False if `target` already exists."""
    missing_parents = [parent for parent in target.parents if not parent.exists()]
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _rename_with_retry(result, target)
    except BaseException as error:
        if isinstance(error, OSError) and os.path.isdir(target):  # noqa: PTH112 - Path.is_dir can raise.
            return False
        for parent in missing_parents:
            with suppress(OSError):
                parent.rmdir()
        raise
    return True


def _move_to_fallback(result: Path, target: Path) -> Path:
    """Move `result` to a new numbered directory next to `target`, or else inside it, and return that path."""
    try:
        return _move_to_numbered_path(result, target)
    except OSError:  # The target is a mount point, or its parent is read-only.
        return _move_to_numbered_path(result, target / target.name)


def _move_to_numbered_path(result: Path, base_path: Path) -> Path:
    names = (base_path.with_name(f"{base_path.name}-{number}") for number in itertools.count(2))
    return next(name for name in names if not os.path.lexists(name) and _try_rename_result(result, name))


def _rename_with_journal(staging: Path, moves: Sequence[_RenamePair]) -> None:
    """Journal and perform `moves` within the parent of `staging`.

    If this is interrupted, `_remove_staging` rolls the moves back unless the parent contains a report.
    """
    names = [[str(path.relative_to(staging.parent)) for path in move] for move in moves]
    draft_path = staging / "journal.draft"
    draft_path.write_text(json.dumps(names), encoding="ascii")
    _rename_with_retry(draft_path, staging / _JOURNAL_FILENAME)
    for source, target in moves:
        _rename_with_retry(source, target)
    (staging / _JOURNAL_FILENAME).unlink()


def _rename_with_retry(source: Path, target: Path) -> None:
    """Rename `source`, retrying on Windows while another program, such as a virus scanner, has it open."""
    for delay_seconds in _RENAME_RETRY_DELAYS if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.rename(target)
            return
        time.sleep(delay_seconds)
    source.rename(target)


def _remove_staging(staging: Path) -> None:
    """Roll back the unfinished journal of `staging`, if any, and remove the directory."""
    parent, journal = staging.parent, staging / _JOURNAL_FILENAME
    if journal.exists():
        with lock_directory(parent):
            if not (parent / REPORT_FILENAME).exists():
                for source, target in reversed(json.loads(journal.read_bytes())):
                    if os.path.lexists(parent / target) and not os.path.lexists(parent / source):
                        _rename_with_retry(parent / target, parent / source)
            journal.unlink(missing_ok=True)
    shutil.rmtree(staging, ignore_errors=True)


def _is_stale(staging: Path) -> bool:
    """Return whether `staging` belongs to this user and its process is dead, or on another host long inactive."""
    match = _STAGING_PATTERN.fullmatch(staging.name)
    if match is None or staging.is_symlink():
        return False
    if sys.platform != "win32" and staging.stat().st_uid != os.geteuid():
        return False
    if match["host"] != _get_host_id():
        latest_mtime = max(path.lstat().st_mtime for path in (staging, *staging.rglob("*")))
        return time.time() - latest_mtime > _STALE_AGE_SECONDS
    try:
        return psutil.Process(int(match["pid"])).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _get_host_id() -> str:
    """Return a hash of the host name and PID namespace, which is equal for processes that share PIDs."""
    namespace = Path("/proc/self/ns/pid")
    identity = f"{platform.node()} {namespace.stat().st_ino if namespace.exists() else ''}"
    return f"{zlib.crc32(identity.encode()):08x}"


def _format_os_error(error: OSError, destination: Path, inputs: Sequence[Path]) -> str:
    cause = error.strerror or str(error)
    if isinstance(error.filename, str) and Path(error.filename) in inputs:
        return f"{error.filename}: cannot read it ({cause}); check the file and run again"
    is_denied = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENAMETOOLONG)
    hint = "choose another -o" if is_denied else "free some disk space or choose another -o"
    if error.errno == errno.EACCES and sys.platform == "win32":
        hint = "close any program that has its files open, or choose another -o"
    return f"{destination}: cannot write the result ({cause}); {hint}"
