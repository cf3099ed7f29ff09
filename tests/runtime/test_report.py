"""Serialization and validation of report.json."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from rpca_cli.runtime.report import read_report, write_report


def test_write_report_round_trips_as_strict_json(tmp_path):
    (tmp_path / "mask.npy").touch()
    values = [np.float32(0.5), np.int64(3), np.True_, np.nan, np.array([1, np.inf]), Fraction(1, 4), Path("é")]
    report = write_report(tmp_path, {"values": tuple(values), "dtype": np.dtype("uint8")})
    assert report == read_report(tmp_path)
    assert report["values"] == [0.5, 3, True, None, [1.0, None], 0.25, "é"]
    assert (report["schema"], report["files"], report["dtype"]) == (1, ["mask.npy"], "uint8")


@pytest.mark.parametrize("text", ["", "[]", '{"schema": 1}', '{"schema": 1, "files": [3]}'])
def test_read_report_ignores_foreign_json(tmp_path, text):
    (tmp_path / "report.json").write_text(text)
    assert read_report(tmp_path) is None
