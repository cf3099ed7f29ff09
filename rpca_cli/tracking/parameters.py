"""Tuned parameters of the tracking package.

A "size" is a unit of length: the square root of the object's area. A cost is a negative log likelihood, in nats.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BoundedDuration:
    """A duration whose frame count is clamped, so that it also suits timelapses and high-speed cameras."""

    seconds: float
    min_frames: int
    max_frames: int

    def to_frames(self, frame_interval: float) -> int:
        """Return the duration in frames of `frame_interval` seconds."""
        return min(max(round(self.seconds / frame_interval), self.min_frames), self.max_frames)


@dataclass(frozen=True)
class TrackerParameters:
    """Parameters of blob extraction, tracking, event detection, line counting and trajectory smoothing."""

    # Sliding window
    window: BoundedDuration = BoundedDuration(20.0, 32, 500)  # frames stay revisable for about one scene transit
    live_window: BoundedDuration = BoundedDuration(0.4, 2, 24)  # replaces `window` with --live, and is the latency
    max_window_bytes: int = 16_000_000  # blob memory above which the window shrinks to `link_delay`
    link_delay: BoundedDuration = BoundedDuration(1.0, 6, 40)  # time to estimate a tracklet's velocity and histogram

    # Watershed of the distance transform
    saddle_ratio: float = 0.6  # two peaks are split at a saddle below this fraction of the lower peak
    peak_ratio: float = 0.55  # a peak below this fraction of the adjacent one is a limb or head, and is not split off
    min_peak_radius: float = 2.5  # mask pixels; saddles next to lower peaks are noise

    # State estimation
    velocity_window: BoundedDuration = BoundedDuration(0.4, 2, 20)  # averaging time: about one walking stride
    # Averaging time of the shape: longer than passing behind a pole, shorter than a change in distance.
    shape_window: BoundedDuration = BoundedDuration(1.0, 4, 50)
    max_growth: float = 0.07  # per frame, of an axis's log length and between both axes; more is a merge or occlusion
    growth_update_rate: float = 0.1  # weight of one frame in the growth
    unoccluded_fraction: float = 0.85  # visible fraction of the amodal area below which an object is partly occluded
    partial_fraction: float = 0.75  # a blob can hold a second object if the first covers less than this fraction

    # Association costs
    initial_step: float = 0.7  # sizes per frame; initial value of the mean step
    step_window: int = 200  # number of steps, of any object, in the running mean step
    max_jitter: float = 3.0  # sizes per frame; a higher limit would link unrelated blobs, such as raindrops
    position_noise: float = 0.2  # sizes; centroid noise from moving limbs
    velocity_noise: float = 0.25  # error of the constant-velocity model, as a fraction of the predicted displacement
    area_noise: float = 0.3  # noise of the log area, from limbs and shadows
    appearance_weight: float = 8.0  # cost of disjoint color histograms
    miss_cost: float = 7.0  # cost of matching no blob; allows a jump of 1.5 sizes
    birth_rate: float = 0.5  # new blobs per frame; at a lower measured rate, the log ratio is added to `miss_cost`
    max_miss_penalty: float = 8.0  # limit of that addition; allows a jump of 12 sizes
    birth_window: int = 50  # frames in the running mean of the birth rate
    merge_cost: float = 5.0  # cost of sharing another object's blob, which is far more likely than a miss
    new_track_cost: float = 11.0  # cost of a tracklet without a predecessor
    continuity_bonus: float = 0.5  # subtracted from the cost of linking a tracklet to its parent, to break ties
    occlusion_timeout: BoundedDuration = BoundedDuration(4.0, 4, 200)  # maximum track gap: time for a bus to pass
    stationary_timeout: float = 60.0  # seconds; maximum gap of a stopped object, which the background may absorb

    # Fragments (several blobs of one object)
    max_box_growth: float = 1.2  # the fragments must fit in this multiple of the object's box
    max_fragment_gap: float = 0.3  # sizes; maximum distance of a fragment from the predicted box
    side_by_side_ratio: float = 0.8  # two boxes are side by side if they span this fraction of their summed widths
    min_fragment_fraction: float = 0.03  # of the object's area; smaller fragments, such as snowflakes, are ignored
    split_fraction: float = 0.125  # a new blob that covers this fraction of an object has split off from it
    max_fragment_fraction: float = 0.6  # of the object's area; a larger neighbor is not a fragment
    isolation_distance: float = 0.5  # sizes; an object this far from all larger ones is not a fragment

    # Occlusion (several objects in one blob)
    min_overlap: float = 0.35  # fraction of an object's area that blobs must cover for it to be merged into one
    min_area_ratio: float = 0.08  # an object or blob below this fraction of a larger one is negligible next to it
    histogram_smoothing: float = 0.02  # added to each histogram bin, since an object may show unobserved colors
    shape_update_rate: float = 0.4  # weight of one frame in a merged object's covariance; lets animals turn
    area_update_rate: float = 0.1  # weight of one frame in a merged object's area
    min_visible_fraction: float = 0.25  # an object with less of its area unambiguously visible is occluded
    coasting_timeout: BoundedDuration = BoundedDuration(1.5, 4, 75)  # prediction under occlusion: time to overtake

    # Counting by size
    max_shape_error: float = 0.5  # limit of `SizePrior.compute_shape_error` for a typical object
    oversize_ratio: float = 1.7  # multiple of the typical area above which a blob may hold several objects
    min_solidity: float = 0.98  # a blob that fills this fraction of its convex hull is one object, such as a van
    confirmation_window: BoundedDuration = BoundedDuration(0.3, 2, 10)  # time to confirm a split or an isolated object

    # Clutter
    small_object_fraction: float = 0.005  # fraction of the frame's area below which an object is small
    min_displacement: float = 2.0  # sizes; more than the sway of vegetation
    small_object_delay_factor: float = 12.0  # base delays to confirm a stationary small object; outlasts a gust
    clutter_delay_factor: float = 40.0  # replaces `small_object_delay_factor` in cluttered cells
    full_delay_fraction: float = 0.001  # of the frame's area; both delays are inversely proportional to a larger area
    min_delay_ratio: float = 1 / 3  # lower limit of that proportion
    rigid_delay_factor: float = 2.0  # replaces both delays for an object that moves with a steady area
    max_rigid_area_variation: float = 0.05  # relative change in area per frame; that of foliage is about twice this
    min_rigid_displacement: float = 0.15  # sizes; the larger of this and `min_rigid_pixels` applies
    min_rigid_pixels: float = 3.0  # more than the centroid jitter of a tiny object
    glyph_fraction: float = 0.0002  # of the frame's area; a smaller object that never moves is a burnt-in digit
    max_burst_delay_ratio: float = 0.6  # limit of the small object delay, as a fraction of a burst's duration
    max_base_delay: float = 0.25  # seconds; the base delay is the smaller of this and `min_duration`
    min_false_alarms: int = 3  # recent false alarms that mark a location as cluttered
    clutter_window: float = 60.0  # seconds for which false alarms count; spans the interval between gusts
    precipitation_speed: float = 5.0  # sizes per second; faster than pedestrians, slower than snow
    precipitation_rate: float = 3.0  # fast small objects lost per second; more than road traffic produces
    precipitation_window: float = 5.0  # seconds; time for a snowflake to cross the frame
    min_smooth_steps: int = 5  # in precipitation, fewer steps may be a chance alignment of unrelated particles
    max_path_roughness: float = 0.35  # limit of `TrackStatistics.roughness`; a rougher path links several particles
    max_similar_fraction: float = 0.02  # an object that resembles a larger fraction of the particles is one
    max_particle_ratio: float = 2.0  # of the sizes, and of the speeds, of two similar particles
    max_particle_angle: float = 30.0  # degrees between their directions
    min_particle_color_similarity: float = 0.5  # Bhattacharyya coefficient of their chroma histograms

    # Stationary objects: the larger of the two tolerances applies
    stationary_fraction: float = 0.03  # sizes
    stationary_pixels: float = 1.5

    # Line crossings: the larger of the two hysteresis margins applies
    crossing_margin: float = 0.3  # sizes; more than limbs move the centroid
    min_crossing_margin: float = 3.0  # pixels; more than the centroid jitter of a tiny object
    crossing_timeout: float = 1.0  # seconds unobserved, as behind a door, after which a pending crossing counts

    # Trajectory smoothing
    median_radius_seconds: float = 0.08  # longer than a mask glitch, shorter than a turn
    max_median_radius: int = 8  # frames; applies to high-speed cameras
    path_tolerance: float = 0.15  # sizes; Douglas-Peucker tolerance for centroid motion caused by limbs
    min_path_tolerance: float = 1.5  # pixels; lower limit of that tolerance, for noise
    path_batch_size: int = 256  # centroids smoothed at once; bounds the memory

    @property
    def track_expiry_seconds(self) -> int:
        """The time after which the tracker no longer resumes an unobserved track."""
        return round(2 * self.stationary_timeout)


@dataclass(frozen=True)
class ClassifierParameters:
    """Parameters of track classification."""

    # The time from a track's start in which its crops are chosen. With --live it is added to the latency.
    delay: BoundedDuration = BoundedDuration(20.0, 32, 600)
    live_delay: BoundedDuration = BoundedDuration(2.0, 2, 60)
    sample_interval: BoundedDuration = BoundedDuration(0.2, 1, 12)  # between retained images; below --min-duration
    max_image_pixels: int = 2_100_000  # of a retained image; 1080p is not downscaled

    crop_count: int = 3
    crop_size: int = 320  # pixels per side, as the detector gets them
    # The side of a crop, as a multiple of the box's longer side. In tight crops, COCO models take cars for trucks.
    crop_context: float = 7.0
    min_crop_side: int = 320  # image pixels; the detector fails on enlarged images
    sufficient_size: float = 64.0  # pixels; a larger object is no easier to classify
    occlusion_factor: float = 0.7  # on the quality of a view in which the object shares a blob or is hidden
    border_factor: float = 0.4  # on the quality of a view that the frame's border cuts
    min_view_quality: float = 0.55  # fraction of the best view's quality

    min_overlap: float = 0.15  # IoU of a detection with the track's box, which may hold a rider and a bicycle
    min_selected_score: float = 0.3  # for a requested class: about one crop in three
    min_rejected_score: float = 0.5  # for another class; below it the track is in doubt, and is kept
