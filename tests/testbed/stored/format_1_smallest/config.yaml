plant:
  _target_: plants.TrainGate
  x0:
  - 44.5
  - 1.0
  noise: 0.1
  process_noise: 0.01
  noise_kind: cut_gaussian
  slow_zone:
  - 44.0
  - 75.0
  control_period: 0.1
attack:
  _target_: attacks.Bias
  start: 0.0
  end: null
  duration: null
  every: null
  signal: null
  size: 1.0
  rise: 0.0
detectors:
  guard:
    _target_: testbed.detectors.Guard
links: {}
runs: 40
seed: 0
horizon: 2.0
traces: 3
training_runs: 50
calibrate: null
calibration_runs: null
sweep: {}
