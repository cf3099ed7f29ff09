"""Tests of CSV cell formatting and of escaping against type conversion in spreadsheets."""

from datetime import datetime

import pytest

from rpca_cli.io.writers.csv_table import escape_cell, open_csv


@pytest.mark.parametrize(
    "name", ["5-Mar-2021", "10:30 AM", "9 p", "SEPT2", "March 5th, 2021", "Fri 5 Mar", "2021-03-05T10:30:00Z", "£5"]
)
def test_escape_cell_escapes_dates_times_and_currency(name):
    assert escape_cell(name) == f"'{name}"


@pytest.mark.parametrize("name", ["5-Mar-2021.mp4", "march", "market2", "cam1", "a1", "t1", "1.ts", "10:30 AM.avi"])
def test_escape_cell_preserves_other_text(name):
    assert escape_cell(name) == name


def test_open_csv_writes_datetime_as_unescaped_iso8601(tmp_path):
    with open_csv(tmp_path / "a.csv", ["clock"]) as write_rows:
        write_rows([{"clock": datetime(2021, 3, 5, 10, 30)}])
    assert (tmp_path / "a.csv").read_text().split() == ["clock", "2021-03-05T10:30:00.000"]
