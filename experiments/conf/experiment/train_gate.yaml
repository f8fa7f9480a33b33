# A ramp on the train's position sensor, as published, against four detectors.
defaults:
  - override /plant: train_gate
  - override /attack: ramp
  - override /detectors: [residual, conflict, conflict_paper, guard]

runs: 200
