"""Problems with a known answer."""

from ._planted import Planted, planted_tucker

__all__ = ["Planted", "planted_tucker"]
