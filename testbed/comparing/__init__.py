"""Tests between detectors, between the points of a sweep, and between studies."""
