"""The limit of detection: the largest offset at which an attacked run looks like an attack-free one."""

from testbed.limits.find import find_pair
from testbed.limits.pair import CEILING, Pair

__all__ = ["CEILING", "Pair", "find_pair"]
