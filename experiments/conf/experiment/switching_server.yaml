# The two-queue server settling into its cycle, without an attack.
defaults:
  - override /plant: switching_server
  - override /attack: none
  - override /detectors: [event_sequence, random]

runs: 200
