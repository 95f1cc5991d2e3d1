defaults:
  - evaluate_schema
  - data: panel
  - _self_
  - common
