defaults:
  - generator_schema
  - housekeeping
  - groups
  - _self_
