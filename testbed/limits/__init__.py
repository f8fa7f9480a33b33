"""The limit of detection: the largest offset at which an attacked run looks like an attack-free one."""

from testbed.limits.find import find_pair
from testbed.limits.pair import Pair

__all__ = ["Pair", "find_pair"]
