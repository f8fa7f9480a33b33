"""Users' own hybrid plants, from a YAML file or a state-space system."""

from .plant import AffinePlant

__all__ = ["AffinePlant"]
