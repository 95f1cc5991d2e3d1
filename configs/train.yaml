defaults:
  - train_schema
  - housekeeping
  - groups
  - _self_
