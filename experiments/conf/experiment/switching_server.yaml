# The two-queue server settling into its cycle, without an attack.
defaults:
  - override /plant: switching_server
  - override /attack: none
  - override /detectors: [event_observer, event_sequence]

runs: 200
