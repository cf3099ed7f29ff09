from datetime import datetime
from pathlib import Path

import pytest

from rpca_cli.geo.dates import find_acquisition_date


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("2020-01-31.tif", "2020-01-31"),
        ("ndvi_2020_01_31.tif", "2020-01-31"),
        ("T31UFQ_20200131T104025_B02_10m.jp2", "2020-01-31T10:40:25"),
        ("SENTINEL2A_20180508-104025-460_L2A_FRE_B2.tif", "2018-05-08T10:40:25"),
        ("LC08_L2SP_013032_20180131_20200902_02_T1_SR_B4.TIF", "2018-01-31"),
        ("LC80130322018031LGN00_B4.TIF", "2018-01-31"),
        ("MOD13Q1.A2020060.h17v04.061.2020328210213.tif", "2020-02-29"),
        ("HLS.S30.T31UFQ.2020031T104025.v2.0.B02.tif", "2020-01-31T10:40:25"),
        ("MOD13Q1_NDVI_2020_060.tif", "2020-02-29"),
        ("2021-353_EVI.tif", "2021-12-19"),
        ("ndvi_2021_250m.tif", None),
        ("mosaic_2020-07.tif", "2020-07-01"),
        ("S2A_20200131/R10m/B02.tif", "2020-01-31"),
        ("2020/01/31/B02.tif", "2020-01-31"),
        ("frame_000123.png", None),
        ("20201345.tif", None),
        ("2020-02-31.tif", None),
    ],
)
def test_acquisition_date_is_parsed_from_path(name, expected):
    assert find_acquisition_date(Path(name), {}) == (expected and datetime.fromisoformat(expected))


def test_acquisition_date_prefers_name_then_acquisition_tag_then_tiff_datetime():
    tags = {"TIFFTAG_DATETIME": "2024:05:06 07:08:09"}
    assert find_acquisition_date(Path("a.tif"), tags) == datetime(2024, 5, 6, 7, 8, 9)
    assert find_acquisition_date(Path("a.tif"), tags | {"acquisition_date": "2019-02-03"}) == datetime(2019, 2, 3)
    assert find_acquisition_date(Path("20200131.tif"), tags) == datetime(2020, 1, 31)


def test_year_and_day_name_ranks_below_directory_and_acquisition_tag():
    name = Path("tile_2000_100.tif")
    assert find_acquisition_date("20200131" / name, {}) == datetime(2020, 1, 31)
    assert find_acquisition_date(name, {"ACQUISITION_DATE": "2019-02-03"}) == datetime(2019, 2, 3)
    assert find_acquisition_date(name, {"TIFFTAG_DATETIME": "2024:05:06 07:08:09"}) == datetime(2000, 4, 9)
