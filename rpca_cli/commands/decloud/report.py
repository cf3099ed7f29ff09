"""The log messages, warnings and report.json of `decloud`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rpca_cli.arrays import Array
from rpca_cli.clouds.holdout import HoldoutScore
from rpca_cli.commands.decloud.blocks import PixelCounts
from rpca_cli.commands.decloud.fitting import SeriesModel
from rpca_cli.commands.decloud.output import get_output_names
from rpca_cli.geo.series import SceneSeries, group_by_band
from rpca_cli.runtime.progress import Progress
from rpca_cli.runtime.report import Report

_MAX_LOGGED_DATES = 12  # The log abbreviates the order of more scenes than this.
_REPLACED_WARNING_FRACTION = 0.05  # Replacing a larger fraction of the measurements triggers a warning.
_SOLVER_REPORT_KEYS = ("formulation", "solver", "parameters", "converged", "iterations", "gap")


def log_series(series: SceneSeries, progress: Progress) -> None:
    """Log the size, bands and scene order, and with -v the files of each scene."""
    labels = [scene.label for scene in series.scenes]
    order = ", ".join(labels if len(labels) <= _MAX_LOGGED_DATES else [*labels[:4], "...", *labels[-2:]])
    size = f"{series.grid.width}x{series.grid.height}"
    progress.info(f"{len(labels)} scenes of {size}, bands {','.join(series.band_names)}, in order: {order}")
    for scene in series.scenes:
        mask = f"; mask {scene.mask.name} ({scene.mask.preset or 'nonzero'})" if scene.mask else ""
        progress.debug(f"{scene.label}: {', '.join(str(source.relative_path) for source in scene.file_sources)}{mask}")


def collect_warnings(fitted: SeriesModel, counts: PixelCounts) -> list[str]:
    """Return the warnings about the result: overcast dates, replaced and missing pixels, calibration and JPEG loss."""
    series, model = fitted.series, fitted.primary.model
    date_warnings = {
        "overcast dates, filled from adjacent dates": model.overcast & ~model.hazy,
        "largely masked dates with haze in the unmasked pixels, filled from adjacent dates": model.hazy,
        "possibly overcast but unmasked dates, retained except for obvious cloud": model.possibly_overcast,
    }
    warnings = [f"{text}: {_format_dates(series, dates)}" for text, dates in date_warnings.items() if dates.any()]
    warnings += _iter_replacement_warnings(fitted, counts)
    pixel_warnings = {
        "masked on every date but nearly constant, so retained as surface": counts.commission_errors,
        "not observed on any date, so written as nodata": counts.never_observed,
    }
    area = series.grid.width * series.grid.height
    warnings += [f"{text}: {count} pixels ({count / area:.1%})" for text, count in pixel_warnings.items() if count]
    holdouts = [group.holdout for group in fitted.groups if group.holdout]
    if any(holdout.partial_dates.score is None or holdout.whole_dates.score is None for holdout in holdouts):
        warnings.append("--uncertainty: too few clear pixels to hold out, so some standard errors are not calibrated")
    if any(path.suffix.lower() in (".jpg", ".jpeg") for path in series.get_output_names()):
        warnings.append("JPEG compression changes the values of clear pixels and filled/ slightly; PNG is lossless")
    return warnings


def _iter_replacement_warnings(fitted: SeriesModel, counts: PixelCounts) -> Iterator[str]:
    """Yield a warning if many measurements were replaced, in total or on any one date of a cloud-masked stack."""
    is_cloud_masked = fitted.primary.model.is_cloud_masked
    hint = "check quality/; --clouds none retains every measurement"
    fraction = counts.detected.sum() / max(counts.measured.sum(), 1)
    exceeds_limit = counts.detected > _REPLACED_WARNING_FRACTION * counts.measured
    if fraction > _REPLACED_WARNING_FRACTION:
        mask_hint = "" if is_cloud_masked else ", and --mask makes detection stricter"
        yield f"{_describe_replacement(counts.detected_fraction)} as cloud or shadow; {hint}{mask_hint}"
    elif is_cloud_masked and exceeds_limit.any():
        dates = _format_dates(fitted.series, exceeds_limit)
        yield f"replaced many measurements as missed cloud on {dates}; {hint}"


def _describe_replacement(detected_fraction: float) -> str:
    return f"replaced measurements in {detected_fraction:.1%} of the pixels"


def _format_dates(series: SceneSeries, date_mask: Array) -> str:
    labels = [series.scenes[date].label for date in np.flatnonzero(date_mask)]
    return f"{', '.join(labels)} ({len(labels)} in total)"


def format_summary(report: Report) -> str:
    """Return the one-line summary that is logged at the end of a run."""
    is_inferred = report["screened"] and report["clouds"] != "none" and not report["scenes"][0]["mask"]
    clouds = "auto, input inferred to be cloud-masked" if is_inferred else report["clouds"]
    text = (
        f"filled gaps in {report['gaps']:.1%} of the pixels, "
        f"and {_describe_replacement(report['detected'])} (--clouds {clouds})"
    )
    if holdout := report.get("holdout"):
        for gap_type, score in (("partial dates", holdout), ("whole dates", holdout["whole_dates"])):
            if score["error"] is not None:
                text += f"; hold-out mean absolute error on {gap_type}: {score['error']:.3g} stored units"
                text += f" (linear interpolation: {score['interpolation']:.3g})"
    return text


def describe_holdout(fitted: SeriesModel) -> dict[str, Any] | None:
    """Return the report's `holdout` field: the primary group's errors in stored units, or None if not calibrated.

    The top-level entries describe partial dates, and `whole_dates` has the same entries for whole dates.
    """
    holdout = fitted.primary.holdout
    if holdout is None:
        return None
    series, bands = fitted.series, fitted.primary.group.band_indices
    layers = group_by_band(series.scenes)
    scales = np.array([abs(layers[band][0].encoding.scale) for band in bands])

    def describe_score(score: HoldoutScore | None) -> dict[str, Any]:
        if score is None:
            return {"error": None, "interpolation": None, "dates": 0, "bands": {}}
        errors = score.error / scales
        interpolation = score.interpolation_error / scales
        return {
            "error": float(errors.mean()),
            "interpolation": float(interpolation.mean()),
            "dates": score.date_count,
            "bands": {
                series.band_names[band]: {"error": float(errors[index]), "interpolation": float(interpolation[index])}
                for index, band in enumerate(bands)
            },
        }

    return describe_score(holdout.partial_dates.score) | {"whole_dates": describe_score(holdout.whole_dates.score)}


def build_report(fitted: SeriesModel, counts: PixelCounts, sample_count: int) -> Report:
    """Return the fields of report.json that are specific to `decloud`. `sample_count` is in pixels."""
    series, grid, model = fitted.series, fitted.series.grid, fitted.primary.model
    pixel_count = grid.width * grid.height
    scope = "every pixel" if sample_count == pixel_count else f"a sample of {sample_count} of the {pixel_count} pixels"
    scenes = list(_iter_scene_entries(fitted, counts))
    report = {
        "input": {
            "path": series.input_path,
            "width": grid.width,
            "height": grid.height,
            "crs": grid.crs.to_string() if grid.crs else None,
            "bands": series.band_names,
        },
        **{key: model.solver_report[key] for key in _SOLVER_REPORT_KEYS},
        "certifies": f"the convex solve on {scope}, scaled by band and with clouds missing; not the refit",
        "rank": model.surface.rank,
        "clouds": model.cloud_mode,
        "screened": model.is_cloud_masked,
        "gaps": np.mean([scene["gaps"] for scene in scenes]),
        "detected": counts.detected_fraction,
        "scenes": scenes,
        "never_seen": counts.never_observed / pixel_count,
        "outputs": get_output_names(fitted),
    }
    if holdout := describe_holdout(fitted):
        report["holdout"] = holdout
    if fitted.regular_dates:
        report["series"] = [date.date().isoformat() for date in fitted.regular_dates]
    return report


def _iter_scene_entries(fitted: SeriesModel, counts: PixelCounts) -> Iterator[dict[str, Any]]:
    """Yield the entries of the report's `scenes` field. Fractions are relative to the extent of each scene."""
    names = fitted.series.get_output_names()
    for date, scene in enumerate(fitted.series.scenes):
        area = counts.covered[date]
        yield {
            "date": scene.label if scene.date else None,
            "names": [names[source.path].as_posix() for source in scene.file_sources],
            "mask": scene.mask.name if scene.mask else None,
            "offset": -scene.layers[0].encoding.zero_point or 0.0,
            "filled": counts.replaced[date] / area,
            "gaps": (counts.replaced[date] - counts.detected[date]) / area,
            "detected": counts.detected[date] / area,
            "overcast": fitted.primary.model.overcast[date],
        }
