defaults:
  - estimate_schema
  - housekeeping
  - groups
  - _self_
