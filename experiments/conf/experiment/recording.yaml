# Learned detectors on your data: plant.train=FILE plant.test=FILE plant.labels=FILE_OR_COLUMN.
defaults:
  - override /plant: recording
  - override /detectors: [pca, var]

runs: 1
