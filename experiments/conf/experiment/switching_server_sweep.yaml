# How much of its service rate the server must lose before its event times give that away.
defaults:
  - override /plant: switching_server
  - override /attack: bias
  - override /detectors: [event_observer]

runs: 100

plant:
  # Without jitter, any loss is caught.
  jitter: {rates: 0.02, stamps: 0.05}

attack:
  signal: slowdown
  start: 20

sweep:
  attack.size: [0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.08, 0.12, 0.16, 0.22, 0.3, 0.4]
