defaults:
  - score_schema
  - data: panel
  - _self_
  - common
