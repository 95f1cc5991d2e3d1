defaults:
  - simulate_schema
  - housekeeping
  - groups
  - _self_
