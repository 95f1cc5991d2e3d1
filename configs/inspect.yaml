defaults:
  - inspect_schema
  - housekeeping
  - groups
  - _self_
