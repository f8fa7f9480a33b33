# An attack on both pumps that follows the tanks' unstable zero, so that the sensors show nothing.
defaults:
  - override /plant: quadruple_tank
  - override /attack: zero_dynamics
  - override /detectors: [residual, chi2]

attack:
  start: 100
stop_at_harm: true
