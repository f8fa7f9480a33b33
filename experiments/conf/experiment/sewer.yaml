# A storm makes a sewer tank spill, then a rain gauge fails (scenario I; attack=sewer_l39_fault is II).
defaults:
  - override /plant: sewer
  - override /attack: sewer_p19_fault
  - override /detectors: [parity, parity_fixed]

runs: 200
