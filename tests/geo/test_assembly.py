"""Alignment of scenes and masks with different extents on a common grid."""

import shlex

import numpy as np
import pytest
import rasterio
import rasterio.warp
from rasterio.crs import CRS
from rasterio.windows import Window

from rpca_cli.errors import InputError
from rpca_cli.geo.inputs import open_series
from tests.synthetic_satellite import make_date, make_transform, write_raster, write_stack

SURFACE = np.arange(400.0).reshape(20, 20)


def test_scenes_are_read_at_their_offsets_in_union_grid(tmp_path):
    expected = np.full((3, 2, 14, 16), np.nan)
    for step, (left, top, width) in enumerate([(2, 0, 10), (0, 4, 8), (6, 2, 10)]):
        region = np.s_[top : top + 10, left : left + width]
        write_raster(tmp_path / f"{make_date(step)}_B02.tif", SURFACE[region], transform=make_transform(left, top))
        write_raster(
            tmp_path / f"{make_date(step)}_B11.tif", SURFACE[region][::2, ::2], transform=make_transform(left, top, 20)
        )
        expected[step][:, *region] = SURFACE[region], np.kron(SURFACE[region][::2, ::2], np.ones((2, 2)))
    series = open_series([tmp_path])
    assert series.grid.transform == make_transform(0, 0)
    np.testing.assert_array_equal(series.read(series.grid.full_window), expected)
    np.testing.assert_array_equal(series.read(Window(9, 1, 6, 2)), expected[..., 1:3, 9:15])
    assert (series.compute_coverage(series.grid.full_window) == ~np.isnan(expected[:, 0])).all()


@pytest.mark.parametrize(
    ("size", "corner", "is_partial"), [(10, -3, False), (20, -3, False), (5, -1.5, False), (10, 2, True)]
)
def test_mask_with_different_origin_is_aligned_to_scene(tmp_path, size, corner, is_partial):
    write_stack(tmp_path / "in", [SURFACE[:8, :8]] * 2)
    edges = corner + np.arange(30) * size / 10
    is_cloud = (edges >= 3) & (edges < 5)
    write_stack(tmp_path / "masks", [np.outer(is_cloud, is_cloud)] * 2, transform=make_transform(corner, corner, size))
    series = open_series([tmp_path / "in"], mask=tmp_path / "masks")
    masked_indices = np.argwhere(np.isnan(series.read(series.grid.full_window)[0, 0]))
    assert masked_indices.tolist() == [[3, 3], [3, 4], [4, 3], [4, 4]]
    assert bool(series.warnings) == is_partial


def test_non_overlapping_scene_is_rejected(tmp_path):
    first_path, *_ = write_stack(tmp_path, [SURFACE] * 3)
    write_raster(first_path, SURFACE, transform=make_transform(10**6, 0))
    with pytest.raises(InputError, match=f"^{first_path}: does not overlap"):
        open_series([tmp_path])


@pytest.mark.parametrize(
    "crs",
    [
        "+proj=sinu +R=6371007.181 +units=m",
        "+proj=aea +lat_0=-12 +lon_0=-54 +lat_1=-2 +lat_2=-22 +x_0=5000000 +y_0=10000000 +ellps=GRS80",
        "+proj=utm +zone=31 +ellps=intl",
        "ESRI:54009",
    ],
)
@pytest.mark.slow
def test_gdalwarp_hint_reproduces_crs_without_epsg_code(tmp_path, crs):
    first_path, *_ = write_stack(tmp_path, [SURFACE] * 3, crs=CRS.from_user_input(crs))
    write_raster(first_path, SURFACE)
    with pytest.raises(InputError) as error_info:
        open_series([tmp_path])
    _, flag, target, _, *bounds, _, width, height, path, _ = shlex.split(str(error_info.value).split("warp it: ")[1])
    assert (flag, path) == ("-t_srs", str(first_path))
    transform = rasterio.transform.from_bounds(*map(float, bounds), int(width), int(height))
    write_raster(first_path, SURFACE, crs=CRS.from_user_input(target), transform=transform)
    assert open_series([tmp_path]).grid.transform[0] == 10


@pytest.mark.parametrize("crs", ["EPSG:32631", "EPSG:32632"])
def test_gdalwarp_hint_encloses_scene_extent(tmp_path, crs):
    first_path, *_ = write_stack(tmp_path, [SURFACE] * 3)
    (left,), (top,) = rasterio.warp.transform("EPSG:32631", crs, [600_103], [5_400_052])
    write_raster(first_path, SURFACE, crs=crs, transform=rasterio.Affine(10, 0, left, 0, -10, top))
    with pytest.raises(InputError) as error_info:
        open_series([tmp_path])
    arguments = str(error_info.value).split(" -te ")[1].split()
    suggested_bounds = np.array(arguments[:4], float)
    scene_bounds = rasterio.warp.transform_bounds(crs, "EPSG:32631", left, top - 200, left + 200, top)
    margins = (suggested_bounds - scene_bounds) * [-1, -1, 1, 1]
    assert ((margins > -0.1) & (margins < 10)).all()
    assert (suggested_bounds % 10 == 0).all()
    assert [int(word) for word in arguments[5:7]] == ((suggested_bounds[2:] - suggested_bounds[:2]) / 10).tolist()
