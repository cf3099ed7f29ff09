"""Band matching and radiometric offsets of Landsat, HLS and Sentinel-2 products."""

import numpy as np
import pytest

from rpca_cli.errors import InputError
from rpca_cli.geo.inputs import open_series
from tests.synthetic_satellite import make_cloudy_stack, make_date, open_validated_stack, write_raster, write_stack

SCENE = make_cloudy_stack(date_count=8, height=16, width=16)
# The pixel value of each band is its wavelength in nanometers, from the providers' tables.
OLI = {1: 443, 2: 482, 3: 561, 4: 655, 5: 865, 6: 1609, 7: 2201}
ETM = {1: 482, 2: 561, 3: 655, 4: 865, 5: 1609, 7: 2201}
L30 = {"B02": 482, "B04": 655, "B05": 865, "B06": 1609, "B10": 10900, "SZA": 1}
S30 = {"B02": 482, "B04": 655, "B05": 705, "B06": 740, "B08": 842, "B8A": 865, "B10": 1375, "B11": 1609}
XML = """<n1:Level-2A_User_Product xmlns:n1="urn:psd"><PROCESSING_BASELINE>{}</PROCESSING_BASELINE>{}
</n1:Level-2A_User_Product>"""


def write_bands(stem, bands, dtype="uint16"):
    for band, value in bands.items():
        write_raster(stem.with_name(f"{stem.name}{band}.tif"), np.full((2, 2), value), dtype)


@pytest.fixture
def landsat_directory(tmp_path):
    for step, (sensor, bands, thermal) in enumerate([("LE07", ETM, 6), ("LC08", OLI, 10), ("LC09", OLI, 10)]):
        name = f"{sensor}_L2SP_197026_{make_date(step):%Y%m%d}_20220101_02_T1"
        files = {f"SR_B{number}": 7273 + value for number, value in bands.items()}
        files |= {f"ST_B{thermal}": 44000, "ST_TRAD": 1, "ST_QA": 1, "QA_RADSAT": 0, "QA_PIXEL": 21824}
        write_bands(tmp_path / name / f"{name}_", files)
    return tmp_path


def test_landsat_7_and_8_bands_are_matched_by_common_name(landsat_directory):
    series, images, warnings = open_validated_stack(landsat_directory, mask=landsat_directory)
    assert series.band_names == ("blue", "green", "red", "nir08", "swir16", "lwir", "swir22", "coastal")
    assert np.abs(images[:, :7, 0, 0] - [482, 561, 655, 865, 1609, 44000, 2201]).max() < 0.5
    np.testing.assert_allclose(images[:, 7, 0, 0], [np.nan, 443, 443], atol=0.5)
    assert [(group.date_indices, group.band_indices) for group in series.group_bands()[1:]] == [
        ([0, 1, 2], [5]),
        ([1, 2], [7]),
    ]
    assert not warnings
    assert (
        np.abs(open_validated_stack(landsat_directory, ["nir", "red", "B7"])[1][..., 0, 0] - [865, 655, 2201]).max()
        < 0.5
    )
    with pytest.raises(InputError, match="B4 is nir08 in some scenes and red in others"):
        open_series([landsat_directory], ["B4"])


def test_single_landsat_sensor_keeps_band_numbers_and_allows_missing_thermal_band(landsat_directory):
    directories = sorted(landsat_directory.glob("LC*"))
    assert open_series(directories).band_names == (*(f"B{number}" for number in OLI), "B10")
    assert open_series(directories, ["SR_B4", "nir", "ST_B10"]).common_names == ("red", "nir08", "lwir11")
    next(directories[0].glob("*ST_B10*")).unlink()
    assert "only one scene has them: B10" in " ".join(open_series(directories).warnings)
    assert [group.date_indices for group in open_series([landsat_directory]).group_bands()] == [
        [0, 1, 2],
        [1, 2],
        [0, 2],
    ]
    next(directories[0].glob("*SR_B3*")).unlink()
    with pytest.raises(InputError, match=r"LC08.*no band B3"):
        open_series([landsat_directory])


@pytest.mark.parametrize("layout", ["file per band", "file per scene"])
@pytest.mark.parametrize(
    ("requested", "expected"), [((), [482, 655, 865, 1609]), (["B8A", "B04"], [865, 655]), (["swir1"], [1609])]
)
def test_hls_l30_and_s30_bands_are_matched_by_common_name(tmp_path, layout, requested, expected):
    for step, (product, bands) in enumerate([("S30", S30), ("L30", L30), ("S30", S30)]):
        stem = tmp_path / f"HLS.{product}.T31UFQ.202106{step}T104021.v2.0."
        if layout == "file per band":
            write_bands(stem, bands, "int16")
        else:
            planes = np.multiply.outer(list(bands.values()), np.ones((2, 2)))
            write_raster(stem.with_name(f"{stem.name}tif"), planes, fields={"descriptions": list(bands)})
    assert (open_validated_stack(tmp_path, requested)[1][:, : len(expected), 0, 0] == expected).all()


def test_reordered_bands_are_matched_by_description(tmp_path):
    for step, order in enumerate(([0, 1, 2], [2, 0, 1])):
        names = [("red", "green", "blue")[band] for band in order]
        write_raster(tmp_path / f"{make_date(step)}.tif", SCENE.truth[step, order], fields={"descriptions": names})
    assert (open_validated_stack(tmp_path)[1] == SCENE.truth[:2, :3]).all()


def write_sentinel_products(directory, offset, name=lambda step: "", xml=lambda step: None):
    for step, image in enumerate(SCENE.cloudy):
        scene = directory / f"S2B_MSIL2A_{make_date(step):%Y%m%d}T104021{name(step)}.SAFE"
        for band, plane in zip(("B02", "B03", "B04", "B8A"), image + offset(step), strict=True):
            plane[0, 0] *= step != 5
            write_raster(scene / "GRANULE" / f"{band}.tif", plane, "uint16")
        if xml(step):
            (scene / "MTD_MSIL2A.xml").write_text(xml(step))


def format_baseline_suffix(step):
    return "_N0510" if step >= 4 else "_N0301"


def build_offset_xml(step):
    elements = (f'<BOA_ADD_OFFSET band_id="{k}">{-900 if k == 8 else -1000}</BOA_ADD_OFFSET>' for k in range(13))
    return XML.format("04.00", "".join(elements)) if step % 2 else XML.format("03.01", "")


@pytest.mark.parametrize(
    ("offset", "sources", "warning"),
    [
        (lambda step: 1000 * (step >= 4), {"name": format_baseline_suffix}, ""),
        (
            lambda step: step % 2 * np.c_[[1000, 1000, 1000, 900]][..., None],
            {"name": format_baseline_suffix, "xml": build_offset_xml},
            "",
        ),
        (lambda step: 0, {"name": format_baseline_suffix}, "too low to include the product's radiometric offset"),
    ],
    ids=["name", "XML overrides name", "already harmonized"],
)
def test_sentinel_2_offset_and_fill_are_decoded(tmp_path, offset, sources, warning):
    write_sentinel_products(tmp_path, offset, **sources)
    _, images, warnings = open_validated_stack(tmp_path)
    expected = SCENE.cloudy.copy()
    expected[5, :, 0, 0] = np.nan
    np.testing.assert_array_equal(images, expected)
    assert warning in warnings
    assert bool(warnings) == bool(warning)


def test_malformed_metadata_error_names_file(tmp_path):
    write_sentinel_products(tmp_path, lambda step: 0, xml=lambda step: "<cut")
    with pytest.raises(InputError, match=r"MTD_MSIL2A\.xml: damaged"):
        open_series([tmp_path])


@pytest.mark.parametrize(
    ("offset", "expects_warning"),
    [
        ([0, 0, 0, 0, 0, 1000, 1000, 1000], True),
        ([0, 0, 0, 0, 0, -1000, -1000, -1000], True),
        ([0, 0, 0, 5000, 5000, 0, 0, 5000], False),
        (100 * np.arange(8), False),
    ],
    ids=["increase", "decrease", "overcast dates", "trend"],
)
def test_radiometric_step_warns_only_if_abrupt_and_persistent(tmp_path, offset, expects_warning):
    write_stack(tmp_path, SCENE.cloudy + np.reshape(offset, (8, 1, 1, 1)))
    warnings = open_validated_stack(tmp_path)[2]
    assert f"on {make_date(5)}" in warnings if expects_warning else not warnings


def test_local_sen2cor_baseline_takes_offset_from_xml_only(tmp_path):
    def build_xml(step):
        return XML.format("99.99", '<BOA_ADD_OFFSET band_id="1">-1000</BOA_ADD_OFFSET>' * (step >= 4)) if step else None

    write_sentinel_products(tmp_path, lambda step: 1000 * (step >= 4), lambda step: "_N9999", build_xml)
    series, _, warnings = open_validated_stack(tmp_path)
    assert [scene.layers[0].encoding.zero_point for scene in series.scenes] == [0] * 4 + [1000] * 4
    assert not warnings


@pytest.mark.parametrize("has_descriptions", [False, True])
def test_planet_order_uses_udm2_files_as_masks(tmp_path, has_descriptions):
    classes = np.random.default_rng(0).integers(0, 7, (3, 16, 16))  # The first six bands, and 6 for blackfill.
    classes[:, :10] = 0
    band_names = ["clear", "snow", "shadow", "haze_light", "haze_heavy", "cloud", "confidence", "udm1"]
    for step, scene_id in enumerate(["20210301_101530_42_24a1", "20210301_103002_07_2460", "20210304_101611_90_24a1"]):
        directory = tmp_path / scene_id / "analytic_8b_sr_udm2"
        planes = [*(classes[step] == index for index in range(6)), np.full((16, 16), 95), classes[step] == 6]
        fields = {"descriptions": band_names} if has_descriptions else {}
        write_raster(directory / f"{scene_id}_3B_udm2_clip.tif", planes, "uint8", fields=fields)
        write_raster(directory / f"{scene_id}_3B_AnalyticMS_DN_udm_clip.tif", planes[7], "uint8")
        write_raster(directory / f"{scene_id}_3B_AnalyticMS_SR_8b_clip.tif", np.tile(SCENE.truth[step], (2, 1, 1)))
    for mask in (None, tmp_path, "udm2"):
        _, images, warnings = open_validated_stack(tmp_path, mask=mask)
        assert (np.isnan(images) == (classes >= 2)[:, None]).all()
        assert not warnings
    assert (open_validated_stack(tmp_path, mask="none")[1][:, :4] == SCENE.truth[:3]).all()
    is_masked = np.isnan(open_validated_stack(tmp_path, dilation_radius=1)[1][:, 0])
    assert (is_masked[:, 9] == np.isin(classes[:, 10], [2, 3, 4, 5])).all()


@pytest.mark.parametrize(
    ("name", "dtype", "clear_ranks", "masked_ranks"),
    [
        ("MOD13Q1_pixel_reliability", "int8", [0, 1, 2], [-1, 3]),
        ("MOD13Q1_Rely", "uint8", [0, 1, 2], [3, 255]),
        ("SummaryQA", "int8", [0, 1, 1], []),
        ("VNP13A1_pixel_reliability", "int8", [0, 1, 3, 4, 8], [-1, 7, 9]),
    ],
)
def test_pixel_reliability_masks_cloud_but_not_marginal_or_snow(tmp_path, name, dtype, clear_ranks, masked_ranks):
    ranks = np.random.default_rng(0).choice(clear_ranks + masked_ranks, (3, 16, 16))
    for step, day in enumerate(["2020_353", "2021_001", "2021_017"]):
        write_raster(tmp_path / f"MOD13Q1_NDVI_{day}.tif", SCENE.truth[step, 3], nodata=-3000)
        write_raster(tmp_path / f"MOD13Q1_composite_day_of_the_year_{day}.tif", 0 * ranks[step])
        write_raster(tmp_path / f"{name}_{day}.tif", ranks[step], dtype)
    series, images, warnings = open_validated_stack(tmp_path)
    assert [scene.label for scene in series.scenes] == ["2020-12-18", "2021-01-01", "2021-01-17"]
    assert (np.isnan(images[:, 0]) == np.isin(ranks, masked_ranks)).all()
    assert not warnings


@pytest.mark.parametrize(
    ("value", "nodata_values", "scale", "expected_missing"),
    [
        (-10000, [-9999, -9999], 1, [False, False]),
        (-9999, [-32768, -32768], 1, [False, False]),
        (-10000, [None, -9999], 1, [True, False]),
        (-9999, [np.nan, np.nan], 1e-4, [True, True]),
    ],
    ids=["minimum NDVI", "other nodata", "one untagged file", "impossible value"],
)
def test_declared_nodata_overrides_guessed_fill(tmp_path, value, nodata_values, scale, expected_missing):
    for step, nodata in enumerate(nodata_values):
        image = scale * SCENE.truth[step, 3]
        image[:4, :4] = value
        write_raster(tmp_path / f"{make_date(step)}.tif", image, "float32", nodata=nodata)
    assert np.isnan(open_validated_stack(tmp_path)[1][:, 0, 0, 0]).tolist() == expected_missing
