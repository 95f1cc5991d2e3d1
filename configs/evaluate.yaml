defaults:
  - evaluate_schema
  - housekeeping
  - groups
  - _self_
