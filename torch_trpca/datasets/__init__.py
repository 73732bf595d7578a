"""Problems with a known answer: each gives the data, and the truth in the same shape."""

from ._clip import demo_clip
from ._planted import planted_ring, planted_stream, planted_tubal, planted_tucker

__all__ = ["demo_clip", "planted_ring", "planted_stream", "planted_tubal", "planted_tucker"]
