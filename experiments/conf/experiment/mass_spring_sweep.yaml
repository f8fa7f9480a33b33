# A force on the first mass, from too small to notice to beyond harm and the guarantee.
defaults:
  - override /plant: mass_spring
  - override /attack: bias
  - override /detectors: [set_membership, set_membership_paper, matched]

detectors:
  # The same tests, with the deadline of set_membership's guarantee.
  matched_soon: {_target_: testbed.detectors.Matched, within: 1.05}

plant:
  hysteresis: 0.001

attack:
  signal: force
  start: 1.5

horizon: 6
runs: 12
sweep:
  attack.size: [0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1, 1.5, 2, 3, 5]
