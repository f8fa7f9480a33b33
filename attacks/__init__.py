"""The attack library."""

from attacks.waveforms import Bias, Ramp

__all__ = ["Bias", "Ramp"]
