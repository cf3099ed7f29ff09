"""A stub command whose behavior depends on its input's name. Every batch process imports this, so keep it light."""

import os
import signal
import time
from pathlib import Path

from rpca_cli.errors import InputError, UsageError
from rpca_cli.io.source import InputSpec
from rpca_cli.pipeline.batch import run_batch
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.publish import stage_output
from rpca_cli.runtime.report import write_report
from rpca_cli.runtime.resources import Budget

ERRORS = {"bad": InputError("bad.mp4: no video"), "bug": KeyError(3), "big": MemoryError(), "odd": UsageError("no")}


def run_stub_command(input_spec, destination, budget, progress):
    with stage_output(destination, overwrite=False, inputs=[]) as directory:
        (directory / "started").touch()
        if input_spec.stem in ERRORS:
            raise ERRORS[input_spec.stem]
        if input_spec.stem == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if input_spec.stem.startswith("slow"):
            time.sleep(60)
        report = {
            "input": {"path": input_spec.label},
            "directory": destination.name,
            "budget": [budget.memory_bytes, budget.thread_count],
        }
        return write_report(directory, report)


def run_stub_batch(names, output, *, jobs=1, skip_existing=False, scheduler=None):
    """Run the stub command on `names`, and return the reports keyed by input name."""
    options = {"jobs": jobs, "skip_existing": skip_existing, "scheduler": scheduler}
    input_specs = [InputSpec(name, Path(name).stem, (Path(name),)) for name in names]
    reports = run_batch(run_stub_command, input_specs, output, **options, budget=Budget(1000, 2), progress=Progress())
    return {report["input"] if "error" in report else report["input"]["path"]: report for report in reports}
