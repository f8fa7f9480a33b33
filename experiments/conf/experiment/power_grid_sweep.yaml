# A bias on the power of area 1, from too small to notice to beyond harm and each guarantee.
defaults:
  - override /plant: power_grid
  - override /attack: bias
  - override /detectors: [interval_bank, matched]

attack:
  signal: power_1
  start: 5

sweep:
  attack.size: [0.1, 0.15, 0.2, 0.3, 0.5, 1, 2, 2.5, 2.8, 3.1, 3.5, 4]

horizon: 10
runs: 50
