# The two masses swing out from a deflection of 1 m, as published, without an attack.
defaults:
  - override /plant: mass_spring
  - override /attack: none
  - override /detectors: [set_membership, set_membership_paper]

runs: 50
