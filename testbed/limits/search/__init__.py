"""A search for the largest pair on any plant, by sequential linear programming from several starts."""

from testbed.limits.search.rounds import search

__all__ = ["search"]
