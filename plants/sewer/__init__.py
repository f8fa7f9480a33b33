"""A sewer network of tanks that fill with rain and spill."""

from .plant import Sewer
from .rain import Storms
from .record import RainRecord

__all__ = ["RainRecord", "Sewer", "Storms"]
