"""Wall time, CPU time and peak memory of a command."""

import math
import os
import subprocess
import sys
import time
from typing import NamedTuple

RPCA_COMMAND = (sys.executable, "-m", "rpca_cli")

# A child process inherits its parent's peak RSS, so a small launcher process starts the command.
_LAUNCHER_SCRIPT = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss, usage.ru_utime + usage.ru_stime)
sys.exit(status != 0)
"""


class ResourceUsage(NamedTuple):
    seconds: float
    peak_megabytes: float
    cpu_seconds: float

    @property
    def serial_fraction(self) -> float:
        """The s of Amdahl's law, seconds = cpu_seconds · (s + (1 − s) / cores), on an otherwise idle machine."""
        core_count = os.process_cpu_count()
        return (core_count * self.seconds / self.cpu_seconds - 1) / (core_count - 1) if core_count > 1 else math.nan


def measure_command(command) -> ResourceUsage:
    """Run `command`, and return its wall time, peak RSS and CPU time."""
    start_time = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-S", "-c", _LAUNCHER_SCRIPT, *map(os.fspath, command)])
    kibibytes, cpu_seconds = map(float, output.split())
    return ResourceUsage(time.perf_counter() - start_time, kibibytes * 1024 / 1e6, cpu_seconds)
