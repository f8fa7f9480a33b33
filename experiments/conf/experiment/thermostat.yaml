# An on-off thermostat whose sensor reads too cold, so that the room overheats.
defaults:
  - override /plant: thermostat
  - override /controller: relay
  - override /attack: bias
  - override /detectors: [residual, cusum]

controller:
  rules: [{input: heater, sensor: T, low: 18, high: 22, below: 1, above: 0}]
attack:
  size: -3
  rise: 1000
  start: 1000
