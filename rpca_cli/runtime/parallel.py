"""Parallel map over a local thread pool or a Dask cluster, and cluster connection management."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import TYPE_CHECKING

from rpca_cli.errors import InputError, UsageError
from rpca_cli.runtime.resources import Budget, limit_threads
from rpca_cli.runtime.signals import block_sigint_in_children, defer_signals

if TYPE_CHECKING:
    from distributed import Client


CONNECT_TIMEOUT_SECONDS = 10
WORKER_TIMEOUT_SECONDS = 60


@contextmanager
def connect_cluster(scheduler: str | None, budget: Budget) -> Iterator[Client | None]:
    """Yield a Dask client for the address `scheduler`, or None if it is None.

    The value "local" starts a cluster on the loopback interface, sized by `budget`.
    """
    if scheduler is None:
        yield None
        return
    try:
        import dask
        import distributed
    except ImportError as error:
        raise UsageError("--scheduler requires rpca-cli[cluster]; install it with: pip install distributed") from error
    with ExitStack() as stack:
        # Dask logs tracebacks for errors that it recovers from, or that are reported here in one line.
        for logger in map(logging.getLogger, ("distributed", "distributed.client", "tornado.application")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        # Tasks include their model, which can exceed Dask's warning threshold for graph size.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}))
        address = stack.enter_context(_start_local_cluster(budget)) if scheduler == "local" else scheduler
        try:
            client = distributed.Client(address, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False)
        except ValueError as error:
            raise UsageError(f"--scheduler must be 'local' or tcp://HOST:PORT, not {scheduler!r}") from error
        except OSError as error:
            hint = "start one with `dask scheduler`, or pass --scheduler local"
            raise InputError(f"{scheduler}: no Dask scheduler responds; {hint}") from error
        stack.callback(client.close)
        try:
            client.wait_for_workers(1, timeout=WORKER_TIMEOUT_SECONDS)
        except TimeoutError as error:
            raise InputError(f"{scheduler}: has no workers; start some with `dask worker {scheduler}`") from error
        yield client


def compute_task_budget(client: Client, budget: Budget) -> Budget:
    """Return the single-threaded budget of one cluster task.

    Its memory is the smallest per-thread fraction of a worker's memory limit and of `budget`, which applies per host.
    """
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    threads_per_host = Counter(worker["host"] for worker in workers for _ in range(worker["nthreads"]))
    limits = [worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]]
    limits.append(budget.memory_bytes // max(threads_per_host.values(), default=1))
    return Budget(min(limits), thread_count=1)


def run_tasks[Item, Result](
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    client: Client | None,
    workers: int,
    ordered: bool = True,
    queue_depth: int = 0,
    on_crash: Callable[[Item], Result] | None = None,
) -> Generator[tuple[Item, Result]]:
    """Yield (item, function(item)), computed on `workers` threads or on all workers of `client`.

    With `ordered`, results follow the order of `items`, which makes floating-point sums reproducible. At most threads ×
    (1 + `queue_depth`) + 1 tasks are in flight. Dask retries the tasks of a worker that dies. An item that repeatedly
    kills its worker raises InputError, unless `on_crash` supplies its result.
    """
    if client is None and workers == 1:
        yield from ((item, function(item)) for item in items)
        return
    executor = ThreadPoolExecutor(workers) if client is None else client.get_executor(pure=False)
    thread_count = workers if client is None else max(1, sum(client.nthreads().values()))
    pending: dict[Future[Result], Item] = {}

    def pop_result() -> tuple[Item, Result]:
        future = next(iter(pending if ordered else wait(pending, return_when=FIRST_COMPLETED).done))
        item = pending.pop(future)
        return item, future.result() if client is None else _get_remote_result(future, item, on_crash)

    try:
        for item in items:
            pending[executor.submit(function, item)] = item
            if len(pending) > thread_count * (1 + queue_depth):
                yield pop_result()
        while pending:
            yield pop_result()
    finally:
        for future in pending:
            future.cancel()
        if client is None:
            executor.shutdown()


def map_on_threads[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], thread_count: int
) -> Iterator[Result]:
    """Yield `function(item)` for each of `items` in order, computed on `thread_count` threads."""
    for _, result in run_tasks(function, items, client=None, workers=thread_count):
        yield result


def run_single_threaded[Item, Result](function: Callable[[Item], Result], item: Item) -> Result:
    """Call `function(item)` with one BLAS thread, so that a cluster task rounds like the local thread pool."""
    with limit_threads(Budget(0, thread_count=1)):
        return function(item)


def prefetch_items[Item](items: Iterator[Item], batch_size: int) -> Generator[Item]:
    """Yield `items`, produced on a background thread that runs up to two batches of `batch_size` ahead."""
    with ThreadPoolExecutor(1) as pool:
        next_batch = pool.submit(list, islice(items, batch_size))
        while batch := next_batch.result():
            next_batch = pool.submit(list, islice(items, batch_size))
            yield from batch


def _get_remote_result[Result, Item](
    future: Future[Result], item: Item, on_crash: Callable[[Item], Result] | None
) -> Result:
    from distributed import KilledWorker

    with translate_cluster_errors():
        try:
            return future.result()
        except KilledWorker:
            if on_crash is None:
                raise
            return on_crash(item)


@contextmanager
def translate_cluster_errors() -> Iterator[None]:
    """Convert unrecoverable Dask errors to InputError."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise InputError("Dask workers crashed repeatedly; increase their memory, or lower --memory") from error
    except CancelledError as error:
        raise InputError("lost the connection to the Dask scheduler; check it and run again") from error


@contextmanager
def _start_local_cluster(budget: Budget) -> Iterator[str]:
    """Start one single-threaded worker process per thread of `budget` on loopback, and yield the address."""
    import dask
    from distributed import LocalCluster

    # With Dask's default, glibc releases every array over 128 kB and page-faults it in again, doubling run time.
    malloc_config = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    with ExitStack() as stack:
        # Dask cannot shut down a partially started cluster.
        with defer_signals(), block_sigint_in_children(), dask.config.set(malloc_config):
            cluster = LocalCluster(
                host="127.0.0.1",
                n_workers=budget.thread_count,
                threads_per_worker=1,
                memory_limit=0,  # Commands plan their own memory. Dask would pause a worker near its limit.
                silence_logs=logging.CRITICAL + 1,
                dashboard_address=None,
                # Dask serves health checks even without a dashboard, by default on every interface.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
            stack.enter_context(cluster)
        # By default Dask drops a worker that takes 15 s to restart, as under heavy load, and then waits indefinitely.
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
            yield cluster.scheduler_address
