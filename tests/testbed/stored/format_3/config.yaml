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
controller: null
attack:
  _target_: attacks.UnderThreshold
  start: 0.5
  end: null
  duration: null
  every: null
  detector: residual
  theta: null
  alpha: null
  k: null
  h: null
  margin: 0.99
  signal: null
  direction: 1.0
  limit: null
  window: null
detectors:
  residual:
    _target_: testbed.detectors.Residual
    theta: nominal
  guard:
    _target_: testbed.detectors.Guard
links: {}
runs: 5
seed: 0
horizon: 2.0
traces: 1
training_runs: 50
calibrate: null
calibration_runs: null
stop_at_harm: false
limit: true
sweep:
  attack.margin:
  - 0.5
  - 2
