# Your recorded data, played back. It needs plant.train=FILE and plant.test=FILE.
_target_: plants.Recording
