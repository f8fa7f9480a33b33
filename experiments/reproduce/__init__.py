"""The papers' examples, computed anew and set beside the published values."""

from experiments.reproduce.running import reproduce

__all__ = ["reproduce"]
