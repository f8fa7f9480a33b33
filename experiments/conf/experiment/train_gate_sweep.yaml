# The slope of the ramp on the train's position, from unseen to beyond each guarantee.
defaults:
  - override /plant: train_gate
  - override /attack: ramp
  - override /detectors: [residual, conflict, conflict_paper, guard]

runs: 200
sweep:
  attack.slope: [0.0005, 0.001, 0.002, 0.005, 0.01, 0.015, 0.02, 0.03, 0.06, 0.12, 0.3, 0.7]
