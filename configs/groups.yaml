# Every command has the same groups, so that one experiment file serves them all.
defaults:
  - data: null
  - macro: null
  - split: null
  - model: null
  - trainer: null
  - logger: null
  - _self_
  - experiment: null
