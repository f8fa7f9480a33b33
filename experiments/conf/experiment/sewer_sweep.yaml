# How low the level sensor L39 must read to be caught (scenario II). No false reading can harm the sewer.
defaults:
  - override /plant: sewer
  - override /attack: sewer_l39_fault
  - override /detectors: [parity, parity_fixed, matched]

runs: 200

sweep:
  attack.size: [-0.05, -0.1, -0.125, -0.15, -0.175, -0.2, -0.25, -0.3, -0.4, -0.6, -0.85, -1.0]
