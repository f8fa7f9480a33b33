# The root of every config. Default values live in the Python classes.
defaults:
  - _self_
  - plant: null
  - controller: null
  - attack: none
  - detectors: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  job:
    chdir: false
  sweep:
    dir: ""
