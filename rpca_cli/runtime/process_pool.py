"""A process pool that isolates a worker crash to the item that caused it.

`ProcessPoolExecutor` fails every pending item when one process dies, and cannot interrupt a running item.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from rpca_cli.runtime.signals import block_sigint_in_children, defer_signals, interrupt_on_signals

_JOIN_TIMEOUT_SECONDS = 10


def map_in_processes[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], *, workers: int, on_crash: Callable[[Item], Result]
) -> Iterator[tuple[Item, Result]]:
    """Yield (item, function(item)) in completion order, from up to `workers` processes.

    `on_crash` supplies the result of an item whose process died.
    """
    pool: dict[Any, _WorkerProcess] = {}
    pending_items: dict[Any, Item] = {}

    def collect_results() -> Iterator[tuple[Item, Result]]:
        for pipe in wait(list(pending_items)):
            item = pending_items.pop(pipe)
            try:
                result = pool[pipe].pipe.recv()
            except EOFError, OSError:
                pool.pop(pipe).close()
                result = on_crash(item)
            yield item, result

    try:
        for item in items:
            if len(pending_items) == workers:
                yield from collect_results()
            worker = next((pool[pipe] for pipe in pool if pipe not in pending_items), None) or _WorkerProcess(function)
            pool[worker.pipe], pending_items[worker.pipe] = worker, item
            with suppress(ConnectionError):  # A dead worker is detected when its result is collected.
                worker.pipe.send(item)
        while pending_items:
            yield from collect_results()
    finally:
        for pipe in pending_items:
            pool[pipe].process.terminate()
        for worker in pool.values():
            worker.close()


class _WorkerProcess:
    """A spawned process that applies `function` to each item received on `pipe`."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        context = multiprocessing.get_context("spawn")  # Forking a process that has threads is unsafe.
        self.pipe, child_pipe = context.Pipe()
        self.process = context.Process(target=_run_worker_loop, args=(function, child_pipe), daemon=True)
        with defer_signals(), block_sigint_in_children():
            self.process.start()
        child_pipe.close()

    def close(self) -> None:
        self.pipe.close()
        self.process.join(_JOIN_TIMEOUT_SECONDS)
        self.process.kill()
        self.process.join()


def _run_worker_loop(function: Callable[[Any], Any], pipe: Connection) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(KeyboardInterrupt, EOFError, ConnectionError), interrupt_on_signals():
        while True:
            pipe.send(function(pipe.recv()))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
