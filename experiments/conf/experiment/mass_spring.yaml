# The two masses swing out from a deflection of 1 m, as published, without an attack.
defaults:
  - override /plant: mass_spring
  - override /attack: none
  - override /detectors: [random]

runs: 200
