"""The built-in plants, and those that take your own equations, FMU or recording.

To change one, copy its file or folder into your project. The folder `fmu` needs `affine` beside it, within
one package.
"""

from typing import TYPE_CHECKING

from testbed.lazy import on_first_use

if TYPE_CHECKING:
    from plants.affine import AffinePlant
    from plants.fmu import FMU
    from plants.mass_spring import MassSpring
    from plants.power_grid import PowerGrid
    from plants.queues import Queues, SwitchingServer, TJunction
    from plants.recording import Recording
    from plants.sewer import RainRecord, Sewer, Storms
    from plants.train_gate import TrainGate
else:
    __getattr__, __dir__ = on_first_use(__name__)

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
