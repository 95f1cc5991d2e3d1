defaults:
  - train_schema
  - data: panel
  - model: default
  - trainer: default
  - _self_
  - experiment: null
  - common
