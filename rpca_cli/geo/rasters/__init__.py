"""GeoTIFF, JPEG 2000, PNG and JPEG input and output through rasterio (GDAL)."""
