# Your own FMU, for FMI 2 or 3 co-simulation. It needs plant.file=FILE.
_target_: plants.FMU
