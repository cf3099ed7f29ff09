"""The content type of an output, which determines how a sink converts and tags its values."""

from enum import Enum, auto


class ContentType(Enum):
    """The meaning and value range of an output's pixels."""

    IMAGE = auto()  # Colors in the input's dtype and units.
    ON_BLACK = auto()  # An image in which 0 marks masked-out pixels, which stay black for signed dtypes too.
    WITH_ALPHA = auto()  # An image plus an alpha channel, opaque at the integer dtype's maximum or at 1.0.
    MASK = auto()  # uint8 for any input dtype: 0 or 255.
    MATTE = auto()  # A mask with intermediate values at its edges.
    SIGNED = auto()  # Zero-centered floats in the input's units. Video and image formats store 0 as mid-gray.
    RATIO = auto()  # Dimensionless, unbounded float32, which only the tif and npy formats can store.

    @property
    def has_color(self) -> bool:
        """Whether the values are in the input's color space, so that its color tags and ICC profile apply."""
        return self in (ContentType.IMAGE, ContentType.ON_BLACK, ContentType.WITH_ALPHA)

    @property
    def is_mostly_zero(self) -> bool:
        """Whether all pixels outside the objects are 0."""
        return self.is_mask or self in (ContentType.ON_BLACK, ContentType.WITH_ALPHA)

    @property
    def is_mask(self) -> bool:
        return self in (ContentType.MASK, ContentType.MATTE)
