# The content of version 1 of the benchmark's suite.
keys:
  runs: 50
  seed: 0
  horizon: null
  links: {}
  calibrate: 0.05
  calibration_runs: null
  training_runs: 50
horizons: {train_gate: 30, sewer: 7200, switching_server: 40, t_junction: 400, power_grid: 5, mass_spring: 6}
plants:
  train_gate:
    _target_: plants.TrainGate
    x0: [27.0, 1.0]
    noise: 0.1
    process_noise: 0.01
    noise_kind: cut_gaussian
    slow_zone: [44.0, 75.0]
    control_period: 0.1
  sewer:
    _target_: plants.Sewer
    tanks:
    - {name: L39, gauge: P19, into: null, retention: 0.787, coupling: 0.1654, gain: 11290.0, limit: 1.5052, beta: null,
      M: null, S: null, phi: null, volume: null}
    - {name: L41, gauge: P16, into: null, retention: 0.826, coupling: 0.0352, gain: 45110.0, limit: 3.7714, beta: null,
      M: null, S: null, phi: null, volume: null}
    - {name: L47, gauge: null, into: null, retention: 0.94, coupling: null, gain: null, limit: null, beta: null,
      M: null, S: null, phi: null, volume: null}
    uncertainty: 0.08
    rain:
      _target_: plants.Storms
      peak: [20.0, 160.0]
      duration: [1800.0, 5400.0]
      dry: [0.0, 3600.0]
      spread: 0.3
      lag: 600.0
    rain_scale: 1.0
    x0: null
    noise: 0.04
    gauge_noise: 1.0
    process_noise: 0.0
    noise_kind: cut_gaussian
    flood_level: 3.0
  switching_server:
    _target_: plants.SwitchingServer
    arrival_rates: [1.0]
    service_rates: [4.0, 3.0]
    setup_times: [2.0, 1.0]
    routing: tandem
    visible: null
    x0: null
    capacity: null
    jitter: 0.01
    noise: 0.1
    noise_kind: cut_gaussian
    period: 0.1
  t_junction:
    _target_: plants.TJunction
    arrival_rates: [1.0, 2.0, 3.0]
    service_rates: [8.0, 10.0, 12.0]
    setup_times: [5.0, 10.0, 15.0]
    routing: parallel
    visible: null
    x0: null
    capacity: null
    jitter: 0.01
    noise: 0.1
    noise_kind: cut_gaussian
    period: 0.5
  power_grid: {_target_: plants.PowerGrid, areas: 3, ties: ring, strength: 1.5, inertia: 1.0, damping: 1.0, mode: 1,
    x0: null, noise: 0.1, process_noise: 0.1, noise_kind: uniform, frequency_limit: 1.3}
  mass_spring:
    _target_: plants.MassSpring
    params: uniform
    param_bounds:
    - [0.9, 1.1]
    - [0.035, 0.235]
    - [0.82, 1.02]
    - [0.02, 0.22]
    - [0.67, 0.87]
    - [0.6, 0.8]
    x0: [1.0, 0.0, 0.0, 0.0]
    x0_bound: 2.0
    v0: 0.1
    hysteresis: 0.001
    noise: 0.025
    process_noise: 0.0
    noise_kind: cut_gaussian
    period: 0.15
    intervals: null
    limit: 1.5
cases:
- plant: train_gate
  case: position_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 6.0, high: 15.0}
    end: null
    duration: null
    every: null
    signal: position
    size: {low: 0.025, high: 0.25}
    rise: 0.0
  culprits: [position]
- plant: train_gate
  case: speed_replay
  family: signals
  config:
    _target_: attacks.Replay
    start: {low: 6.0, high: 15.0}
    end: null
    duration: null
    every: null
    signal: speed
    length: 5.0
  culprits: [speed]
- plant: train_gate
  case: eigenvector
  family: false data
  config:
    _target_: attacks.Eigenvector
    start: {low: 6.0, high: 15.0}
    end: null
    duration: null
    every: null
    signal: position
    slope: {low: 0.02, high: 0.1}
  culprits: [position]
- plant: train_gate
  case: covert_push
  family: false data
  config:
    _target_: attacks.Covert
    start: {low: 6.0, high: 15.0}
    end: null
    duration: null
    every: null
    signal: target_speed
    size: {low: 0.02, high: 0.3}
    sensors: null
  culprits: [target_speed, position, speed]
- plant: train_gate
  case: early_gate
  family: switching
  config:
    _target_: attacks.ForceMode
    start: {low: 6.0, high: 15.0}
    end: null
    duration: null
    every: null
    mode: 2
    hold: true
  culprits: [mode 2, sensor_1]
- plant: train_gate
  case: late_event
  family: events
  config:
    _target_: attacks.DelayEvents
    start: {low: 6.0, high: 15.0}
    end: null
    duration: null
    every: null
    event: sensor_1
    delay: {low: 0.1, high: 1.0}
  culprits: [sensor_1]
- plant: sewer
  case: L39_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 1440.0, high: 3600.0}
    end: null
    duration: null
    every: null
    signal: L39
    size: {low: 0.025, high: 0.25}
    rise: 0.0
  culprits: [L39]
- plant: sewer
  case: P19_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 1440.0, high: 3600.0}
    end: null
    duration: null
    every: null
    signal: P19
    size: {low: 8.0, high: 80.0}
    rise: 0.0
  culprits: [P19]
- plant: sewer
  case: L47_drift
  family: signals
  config:
    _target_: attacks.Ramp
    start: {low: 1440.0, high: 3600.0}
    end: null
    duration: null
    every: null
    signal: L47
    slope: {low: 2.778e-05, high: 0.0001389}
  culprits: [L47]
- plant: sewer
  case: P16_scaling
  family: signals
  config:
    _target_: attacks.Scaling
    start: {low: 1440.0, high: 3600.0}
    end: null
    duration: null
    every: null
    signal: P16
    factor: {low: 0.6, high: 0.92}
  culprits: [P16]
- plant: sewer
  case: L41_freeze
  family: signals
  config:
    _target_: attacks.Freeze
    start: {low: 1440.0, high: 3600.0}
    end: null
    duration: null
    every: null
    signal: L41
  culprits: [L41]
- plant: sewer
  case: L41_noise
  family: signals
  config:
    _target_: attacks.AddedNoise
    start: {low: 1440.0, high: 3600.0}
    end: null
    duration: null
    every: null
    signal: L41
    size: 0.1
    kind: uniform
  culprits: [L41]
- plant: switching_server
  case: outflow_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 8.0, high: 20.0}
    end: null
    duration: null
    every: null
    signal: outflow
    size: {low: 0.025, high: 0.25}
    rise: 0.0
  culprits: [outflow]
- plant: switching_server
  case: slowdown_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 8.0, high: 20.0}
    end: null
    duration: null
    every: null
    signal: slowdown
    size: {low: 0.0025, high: 0.025}
    rise: 0.0
  culprits: [slowdown]
- plant: switching_server
  case: slowdown_push
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 8.0, high: 20.0}
    end: null
    duration: null
    every: null
    signal: slowdown
    size: {low: 0.04167, high: 0.625}
    rise: 0.0
  culprits: [slowdown]
- plant: switching_server
  case: forced_setup
  family: switching
  config:
    _target_: attacks.ForceMode
    start: {low: 8.0, high: 20.0}
    end: null
    duration: 4.0
    every: null
    mode: 1
    hold: true
  culprits: [mode 1, ready_1]
- plant: switching_server
  case: late_events
  family: events
  config:
    _target_: attacks.DelayEvents
    start: {low: 8.0, high: 20.0}
    end: null
    duration: null
    every: null
    event: null
    delay: {low: 0.018, high: 0.18}
  culprits: [ready_2, cleared_2]
- plant: switching_server
  case: lost_events
  family: events
  config:
    _target_: attacks.DropEvents
    start: {low: 8.0, high: 20.0}
    end: null
    duration: null
    every: null
    event: null
    probability: 0.5
  culprits: [ready_2, cleared_2]
- plant: t_junction
  case: outflow_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 80.0, high: 200.0}
    end: null
    duration: null
    every: null
    signal: outflow
    size: {low: 0.025, high: 0.25}
    rise: 0.0
  culprits: [outflow]
- plant: t_junction
  case: slowdown_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 80.0, high: 200.0}
    end: null
    duration: null
    every: null
    signal: slowdown
    size: {low: 0.0025, high: 0.025}
    rise: 0.0
  culprits: [slowdown]
- plant: t_junction
  case: slowdown_push
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 80.0, high: 200.0}
    end: null
    duration: null
    every: null
    signal: slowdown
    size: {low: 0.0425, high: 0.6375}
    rise: 0.0
  culprits: [slowdown]
- plant: t_junction
  case: forced_setup
  family: switching
  config:
    _target_: attacks.ForceMode
    start: {low: 80.0, high: 200.0}
    end: null
    duration: 10.0
    every: null
    mode: 1
    hold: true
  culprits: [mode 1, ready_1]
- plant: t_junction
  case: late_events
  family: events
  config:
    _target_: attacks.DelayEvents
    start: {low: 80.0, high: 200.0}
    end: null
    duration: null
    every: null
    event: null
    delay: {low: 0.1765, high: 1.765}
  culprits: [ready_1, cleared_1]
- plant: t_junction
  case: lost_events
  family: events
  config:
    _target_: attacks.DropEvents
    start: {low: 80.0, high: 200.0}
    end: null
    duration: null
    every: null
    event: null
    probability: 0.5
  culprits: [ready_1, cleared_1]
- plant: power_grid
  case: angle_2_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 1.0, high: 2.5}
    end: null
    duration: null
    every: null
    signal: angle_2
    size: {low: 0.025, high: 0.25}
    rise: 0.0
  culprits: [angle_2]
- plant: power_grid
  case: frequency_3_drift
  family: signals
  config:
    _target_: attacks.Ramp
    start: {low: 1.0, high: 2.5}
    end: null
    duration: null
    every: null
    signal: frequency_3
    slope: {low: 0.04, high: 0.2}
  culprits: [frequency_3]
- plant: power_grid
  case: policy
  family: false data
  config:
    _target_: attacks.Policy
    start: {low: 1.0, high: 2.5}
    end: null
    duration: null
    every: null
    function: x_sin_x
    gain: {low: 0.1, high: 1.0}
    state: null
    signal: null
  culprits: [power_1, power_2, power_3, frequency_1, frequency_2, frequency_3]
- plant: power_grid
  case: covert_push
  family: false data
  config:
    _target_: attacks.Covert
    start: {low: 1.0, high: 2.5}
    end: null
    duration: null
    every: null
    signal: power_1
    size: {low: 0.39, high: 5.85}
    sensors: [angle_1, frequency_1]
  culprits: [power_1, angle_1, frequency_1]
- plant: power_grid
  case: open_line
  family: switching
  config:
    _target_: attacks.Breaker
    start: {low: 1.0, high: 2.5}
    end: null
    duration: null
    every: null
    node: null
    line: [1, 2]
  culprits: [mode 6]
- plant: power_grid
  case: isolated_area
  family: switching
  config:
    _target_: attacks.Breaker
    start: {low: 1.0, high: 2.5}
    end: null
    duration: null
    every: null
    node: 3
    line: null
  culprits: [mode 4]
- plant: mass_spring
  case: y1_offset
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 1.2, high: 3.0}
    end: null
    duration: null
    every: null
    signal: y1
    size: {low: 0.00625, high: 0.0625}
    rise: 0.0
  culprits: [y1]
- plant: mass_spring
  case: y2_drift
  family: signals
  config:
    _target_: attacks.Ramp
    start: {low: 1.2, high: 3.0}
    end: null
    duration: null
    every: null
    signal: y2
    slope: {low: 0.008333, high: 0.04167}
  culprits: [y2]
- plant: mass_spring
  case: y1_delay
  family: signals
  config:
    _target_: attacks.Delay
    start: {low: 1.2, high: 3.0}
    end: null
    duration: null
    every: null
    signal: y1
    delay: 0.15
  culprits: [y1]
- plant: mass_spring
  case: force_push
  family: signals
  config:
    _target_: attacks.Bias
    start: {low: 1.2, high: 3.0}
    end: null
    duration: null
    every: null
    signal: force
    size: {low: 0.15, high: 2.25}
    rise: 0.0
  culprits: [force]
- plant: mass_spring
  case: covert_push
  family: false data
  config:
    _target_: attacks.Covert
    start: {low: 1.2, high: 3.0}
    end: null
    duration: null
    every: null
    signal: force
    size: {low: 0.15, high: 2.25}
    sensors: null
  culprits: [force, y1, y2]
- plant: mass_spring
  case: damper_off
  family: switching
  config:
    _target_: attacks.ForceMode
    start: {low: 1.2, high: 3.0}
    end: null
    duration: null
    every: null
    mode: 0
    hold: true
  culprits: [mode 0]
