# The policy theta sin(theta) on the power and the frequency sensor of three grid areas, as published.
defaults:
  - override /plant: power_grid
  - override /attack: policy
  - override /detectors: [interval_bank]

runs: 200
