defaults:
  - demo_schema
  - housekeeping
  - groups
  - _self_
