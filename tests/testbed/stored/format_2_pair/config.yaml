plant:
  _target_: plants.TrainGate
  x0:
  - 0.0
  - 0.0
  noise: 0.1
  process_noise: 0.01
  noise_kind: cut_gaussian
  slow_zone:
  - 44.0
  - 75.0
  control_period: 0.1
controller: null
attack:
  _target_: attacks.Bias
  start: 4.0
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
runs: 2
seed: 0
horizon: 4.5
traces: 1
training_runs: 50
calibrate: null
calibration_runs: null
stop_at_harm: false
limit: true
sweep: {}
