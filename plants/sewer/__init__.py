"""A sewer network of tanks that fill with rain and spill."""

from plants.sewer.plant import Sewer
from plants.sewer.rain import Storms
from plants.sewer.record import RainRecord

__all__ = ["RainRecord", "Sewer", "Storms"]
