"""The built-in plants, and those that take your own equations, FMU or recording.

To change one, copy its file or folder into your project. The folder `fmu` needs `affine` beside it, within
one package.
"""

from plants.affine import AffinePlant
from plants.fmu import FMU
from plants.mass_spring import MassSpring
from plants.power_grid import PowerGrid
from plants.queues import Queues, SwitchingServer, TJunction
from plants.recording import Recording
from plants.sewer import RainRecord, Sewer, Storms
from plants.train_gate import TrainGate

__all__ = [
    "FMU",
    "AffinePlant",
    "MassSpring",
    "PowerGrid",
    "Queues",
    "RainRecord",
    "Recording",
    "Sewer",
    "Storms",
    "SwitchingServer",
    "TJunction",
    "TrainGate",
]
