# An inverted pendulum under LQG control, whose sensors replay what they read before.
defaults:
  - override /plant: pendulum
  - override /controller: lqg
  - override /attack: replay
  - override /detectors: [chi2, cusum]

controller:
  state_weight: {x: 10, v: 1, angle: 100, rate: 1}
  input_weight: 0.1
attack:
  signal: sensors
  start: 10
stop_at_harm: true
