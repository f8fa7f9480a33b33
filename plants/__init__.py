"""The built-in plants."""

from plants.mass_spring import MassSpring
from plants.power_grid import PowerGrid
from plants.queues import Queues, SwitchingServer, TJunction
from plants.sewer import RainRecord, Sewer, Storms
from plants.train_gate import TrainGate

__all__ = [
    "MassSpring",
    "PowerGrid",
    "Queues",
    "RainRecord",
    "Sewer",
    "Storms",
    "SwitchingServer",
    "TJunction",
    "TrainGate",
]
