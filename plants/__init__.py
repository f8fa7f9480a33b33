"""The built-in plants."""

from plants.train_gate import TrainGate

__all__ = ["TrainGate"]
