"""Evaluating, differentiating and integrating the equations of any model."""
