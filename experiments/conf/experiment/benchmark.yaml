# A fixed suite of attacks on all six plants, with a leaderboard of the detectors.
defaults:
  - override /detectors:
      - residual
      - chi2
      - cusum
      - conflict
      - conflict_paper
      - guard
      - event_sequence
      - parity
      - parity_fixed
      - event_observer
      - interval_bank
      - set_membership
      - set_membership_paper
      - pca
      - var
      - random
      - always

suite:
  _target_: experiments.benchmark.StandardSuite
  version: 1
