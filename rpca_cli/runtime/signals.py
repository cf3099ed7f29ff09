"""Conversion of termination signals to KeyboardInterrupt, including in finalizers and callbacks from C."""

import math
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # SIGBREAK is Ctrl-Break on Windows.
_SIGNALS = [getattr(signal, name) for name in _SIGNAL_NAMES if hasattr(signal, name)]
_DEBOUNCE_SECONDS = 2.0  # Further signals are ignored for this long after a signal.
_STALL_TIMEOUT_SECONDS = 2.0  # After a stop request, the time to wait for standard output to become writable.
_RETRY_DELAY_SECONDS = 0.02  # Delay before a suppressed interrupt is raised again, to let the callback return.

_interrupt_pending = threading.Event()  # Set when Python has suppressed a KeyboardInterrupt.


@contextmanager
def interrupt_on_signals(stop_event: threading.Event | None = None, *, is_streaming: bool = False) -> Iterator[None]:
    """Raise KeyboardInterrupt on SIGINT, SIGTERM and SIGHUP, debounced so that cleanup is not interrupted.

    With `stop_event`, the first signal only sets the event, to allow a graceful shutdown. If `is_streaming`, the block
    is still interrupted when the reader of standard output stalls. Signals that are already ignored, as under nohup,
    remain ignored.
    """
    if not _is_main_thread():
        yield
        return
    handler = _SignalHandler(stop_event, is_streaming)
    with _install_handler(handler), _catch_unraisable_interrupts(handler.schedule_interrupt):
        try:
            yield
        except (Exception, SystemExit) as error:
            if handler.is_signaled:  # Extension modules may convert an interrupt to another exception.
                raise KeyboardInterrupt from error
            raise
        else:
            raise_if_interrupted()
        finally:
            handler.close()


def raise_if_interrupted() -> None:
    """Raise KeyboardInterrupt if an earlier one was suppressed.

    Call this before an irreversible step: a read callback that suppressed an interrupt looks like the end of the input.
    """
    if _interrupt_pending.is_set():
        raise KeyboardInterrupt


@contextmanager
def defer_signals() -> Iterator[None]:
    """Defer signals until the end of the block, and then raise the first one received."""
    received_signals: list[int] = []
    try:
        with _install_handler(lambda signum, _: received_signals.append(signum)):
            yield
    finally:
        if received_signals:
            signal.raise_signal(received_signals[0])


@contextmanager
def block_sigint_in_children() -> Iterator[None]:
    """Make processes started in the block ignore Ctrl-C, so they print no traceback. The parent stops them."""
    if sys.platform != "win32":
        from multiprocessing import resource_tracker

        # Children inherit the signal mask. Unlike an ignored signal, a blocked one stays pending in this process.
        resource_tracker.ensure_running()  # Starting it may clear the mask.
        previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
    elif _is_main_thread():
        previous_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous_handler)
    else:
        yield


class _SignalHandler:
    """The signal handler of one `interrupt_on_signals` block."""

    def __init__(self, stop_event: threading.Event | None, is_streaming: bool) -> None:
        self.is_signaled = False
        self._stop_event = stop_event
        self._is_streaming = is_streaming
        self._signum = int(signal.SIGINT)
        self._debounce_deadline = -math.inf
        self._closed_event = threading.Event()

    def __call__(self, signum: int, _: object) -> None:
        if time.monotonic() < self._debounce_deadline:
            return
        self._debounce_deadline = time.monotonic() + _DEBOUNCE_SECONDS
        self._signum = signum
        self.is_signaled = True
        if self._stop_event is None or self._stop_event.is_set():
            raise KeyboardInterrupt
        self._stop_event.set()
        if self._is_streaming and sys.platform != "win32":
            threading.Thread(target=self._monitor_stdout, daemon=True).start()

    def schedule_interrupt(self) -> None:
        """Schedule a new interrupt to replace one that was suppressed."""
        _interrupt_pending.set()
        timer = threading.Timer(_RETRY_DELAY_SECONDS, self._interrupt_main_thread)
        timer.daemon = True
        timer.start()

    def close(self) -> None:
        self._closed_event.set()
        _interrupt_pending.clear()

    def _interrupt_main_thread(self) -> None:
        """Signal the main thread, which also interrupts a blocking system call."""
        if self._closed_event.is_set():
            return
        self._debounce_deadline = -math.inf
        if sys.platform == "win32":
            signal.raise_signal(self._signum)
        else:
            signal.pthread_kill(threading.main_thread().ident or 0, self._signum)

    def _monitor_stdout(self) -> None:
        while not self._closed_event.wait(_RETRY_DELAY_SECONDS):
            try:
                _, writable, _ = select.select([], [sys.stdout], [], _STALL_TIMEOUT_SECONDS)
            except OSError, TypeError, ValueError:  # sys.stdout has no file descriptor.
                return
            if not writable:
                self._interrupt_main_thread()
                return


@contextmanager
def _install_handler(handler: Callable[[int, Any], None]) -> Iterator[None]:
    signums = _SIGNALS if _is_main_thread() else []
    active_signums = [signum for signum in signums if signal.getsignal(signum) not in (signal.SIG_IGN, None)]
    previous_handlers = {signum: signal.signal(signum, handler) for signum in active_signums}
    try:
        yield
    finally:
        for signum, previous_handler in previous_handlers.items():
            signal.signal(signum, previous_handler)


@contextmanager
def _catch_unraisable_interrupts(on_interrupt: Callable[[], None]) -> Iterator[None]:
    """Call `on_interrupt` when a KeyboardInterrupt is unraisable.

    Python prints and discards exceptions in finalizers and in callbacks from C, such as FFmpeg's read callback.
    """
    previous_excepthook, previous_unraisablehook = sys.excepthook, sys.unraisablehook

    def on_exception(error_type: type[BaseException], error: BaseException, traceback: Any) -> None:
        if not issubclass(error_type, KeyboardInterrupt):  # Cython calls this hook before sys.unraisablehook.
            previous_excepthook(error_type, error, traceback)

    def on_unraisable(unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            on_interrupt()
        else:
            previous_unraisablehook(unraisable)

    sys.excepthook, sys.unraisablehook = on_exception, on_unraisable
    try:
        yield
    finally:
        sys.excepthook, sys.unraisablehook = previous_excepthook, previous_unraisablehook


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
