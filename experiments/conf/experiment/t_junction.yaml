# The signalised T-junction, as published, without an attack.
defaults:
  - override /plant: t_junction
  - override /attack: none
  - override /detectors: [event_observer, event_sequence]

runs: 200

detectors:
  event_observer:
    # The published start of the observer. It is passed over on a plant without three queues and a mode 4.
    preset: {start: 50, mode: 4, x0: [70, 20, 30]}
