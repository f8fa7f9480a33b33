# A reactor whose thermometer drifts low, so that its controller overheats it.
defaults:
  - override /plant: reactor
  - override /attack: ramp
  - override /detectors: [chi2, cusum]

attack:
  signal: T
  slope: -0.01
  start: 300
