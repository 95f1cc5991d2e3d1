defaults:
  - simulate_schema
  - _self_
  - common
