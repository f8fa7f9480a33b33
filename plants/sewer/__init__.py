"""A sewer network of tanks that fill with rain and spill."""

from plants.sewer.plant import Sewer
from plants.sewer.rain import Storms

__all__ = ["Sewer", "Storms"]
