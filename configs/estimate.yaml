defaults:
  - estimate_schema
  - data: panel
  - _self_
  - common
