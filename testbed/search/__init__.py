"""Searches over an attack's magnitude: the smallest that is detected, and the worst that is missed."""
