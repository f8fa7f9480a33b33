# How much false rain the gauge P19 must report to be caught (scenario I).
defaults:
  - override /plant: sewer
  - override /attack: sewer_p19_fault
  - override /detectors: [parity, parity_fixed, matched]

runs: 200

sweep:
  attack.size: [5, 10, 15, 20, 25, 30, 40, 50, 65, 80, 100, 120]
