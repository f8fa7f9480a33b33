# How much of their flow the green lanes must lose before the event times give that away.
defaults:
  - override /plant: t_junction
  - override /attack: bias
  - override /detectors: [event_observer]

runs: 100
horizon: 1200

plant:
  # Without jitter, any loss is caught.
  jitter: {rates: 0.02, stamps: 0.05}

attack:
  signal: slowdown
  start: 300

sweep:
  attack.size: [0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.08, 0.1, 0.15, 0.22, 0.3, 0.4]
