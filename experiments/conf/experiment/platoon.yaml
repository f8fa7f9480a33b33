# Three cars under LQG control that change speed, while one gap reads ever larger.
defaults:
  - override /plant: platoon
  - override /controller: lqg
  - override /attack: ramp
  - override /detectors: [chi2, cusum]

controller:
  reference: {v0: [[0, 20], [10, 25], [50, 15]], gap1: 10, gap2: 10}
attack:
  signal: gap1
  slope: 0.2
  start: 25
