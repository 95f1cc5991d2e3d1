defaults:
  - generator_schema
  - _self_
  - common
