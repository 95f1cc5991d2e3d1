defaults:
  - inspect_schema
  - data: panel
  - _self_
  - common
