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
attack: null
detectors:
  chi2:
    _target_: testbed.detectors.Chi2
    alpha: 0.001
    window: 1
  guard:
    _target_: testbed.detectors.Guard
links: {}
runs: 100
seed: 0
horizon: 0.5
traces: 3
training_runs: 50
calibrate: null
calibration_runs: null
stop_at_harm: false
limit: true
sweep: {}
