# Control areas of a power grid, joined by tie lines with circuit breakers.
_target_: plants.PowerGrid
