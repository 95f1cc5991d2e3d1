# @package _global_
# A trial in seconds: a small network, a few epochs and only the cohort matrix beside it.
defaults:
  - override /model: small

trainer:
  max_epochs: 3
challengers: [cohort]
simulated_loans: 3000
