# The signalised T-junction, as published, without an attack.
defaults:
  - override /plant: t_junction
  - override /attack: none
  - override /detectors: [event_sequence, random]

runs: 200
