detectors:
  residual:
    _target_: testbed.detectors.Residual
    theta: nominal
  random:
    _target_: testbed.detectors.Random
    rate: 0.05
  always:
    _target_: testbed.detectors.Always
links: {}
runs: 3
seed: 0
horizon: null
traces: 0
training_runs: 50
calibrate: 0.05
calibration_runs: 19
stop_at_harm: false
suite:
  _target_: experiments.benchmark.StandardSuite
  version: 1
  plants:
  - train_gate
