defaults:
  - project_schema
  - _self_
  - common
