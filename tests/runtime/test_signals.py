"""Signal handling in callbacks, finalizers, blocked writes and cluster startup."""

import io
import os
import select
import signal
import subprocess
import sys
import threading
import time

import av
import numpy as np
import pytest

from rpca_cli.runtime import signals
from rpca_cli.runtime.parallel import connect_cluster
from rpca_cli.runtime.publish import stage_output
from rpca_cli.runtime.resources import Budget
from rpca_cli.runtime.signals import block_sigint_in_children, interrupt_on_signals
from tests.synthetic_video import write_recording

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")

STREAMING_SCRIPT = """
import numpy as np
from rpca_cli.cli.main import main
from rpca_cli.io.readers.stack import ArraySource
from rpca_cli.io.writers.factory import open_sink
from rpca_cli.io.writers.content_type import ContentType

@main.command()
def stream():
    source = ArraySource(np.random.default_rng(0).integers(0, 256, (999, 32, 32), np.uint8))
    with open_sink(None, "background", ContentType.IMAGE, "mkv", source, threads=1) as sink:
        for frame in source.iter_frames():
            sink.write(frame.get_pixels(), frame)

main(["stream"])
"""


class SignalingFile(io.BytesIO):
    """A file that raises SIGTERM during its first read."""

    is_signaled = False

    def read(self, size):
        if not self.is_signaled:
            self.is_signaled = True
            signal.raise_signal(signal.SIGTERM)
        return super().read(size)


class SignalingFinalizer:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


def test_signal_in_ffmpeg_read_callback_interrupts_without_traceback(tmp_path, capfd):
    video = write_recording(tmp_path / "a.ts", np.zeros((3, 16, 16, 3), np.uint8)).read_bytes()
    with pytest.raises(KeyboardInterrupt), interrupt_on_signals():
        av.open(SignalingFile(video), "r").close()
    assert capfd.readouterr().err == ""


def test_suppressed_interrupt_is_raised_again():
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupt_on_signals():
        SignalingFinalizer()
        time.sleep(30)
        steps.append("continued")
    assert not steps


def test_suppressed_interrupt_prevents_publishing(tmp_path, monkeypatch):
    monkeypatch.setattr(signals, "_RETRY_DELAY_SECONDS", 30)
    with (
        pytest.raises(KeyboardInterrupt),
        interrupt_on_signals(),
        stage_output(tmp_path / "out", overwrite=False, inputs=[]),
    ):
        SignalingFinalizer()
    assert not list(tmp_path.iterdir())


def test_signal_interrupts_blocked_stdout_write():
    read_fd, write_fd = os.pipe()
    with subprocess.Popen([sys.executable, "-c", STREAMING_SCRIPT], stdout=write_fd, stderr=subprocess.PIPE) as child:
        try:
            while child.poll() is None and select.select([], [write_fd], [], 0)[1]:
                time.sleep(0.01)
            child.terminate()
            assert child.communicate(timeout=60)[1] == b"error: interrupted\n"
            assert child.returncode == 130
        finally:
            os.close(read_fd)
            os.close(write_fd)


def test_graceful_stop_times_out_on_blocked_stdout(monkeypatch):
    monkeypatch.setattr(signals, "_STALL_TIMEOUT_SECONDS", 0.05)
    read_fd, write_fd = os.pipe()
    with io.FileIO(read_fd), io.FileIO(write_fd, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        with pytest.raises(KeyboardInterrupt), interrupt_on_signals(threading.Event(), is_streaming=True):
            signal.raise_signal(signal.SIGTERM)
            pipe.write(bytes(2**22))


@pytest.mark.parametrize("signum", [signal.SIGINT, signal.SIGTERM])
def test_signal_during_cluster_startup_is_deferred(signum, monkeypatch):
    distributed = pytest.importorskip("distributed")
    steps = []

    class FakeCluster:
        def __init__(self, **_):
            signal.raise_signal(signum)

        def __enter__(self):
            steps.append("started")

        def __exit__(self, *_):
            steps.append("closed")

    monkeypatch.setattr(distributed, "LocalCluster", FakeCluster)
    with pytest.raises(KeyboardInterrupt), interrupt_on_signals(), connect_cluster("local", Budget(2**30, 1)):
        steps.append("used")
    assert steps == ["started", "closed"]


def test_child_processes_ignore_sigint():
    with block_sigint_in_children():
        subprocess.run([sys.executable, "-c", "import signal; signal.raise_signal(2)"], check=True)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
