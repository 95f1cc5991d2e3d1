defaults:
  - project_schema
  - housekeeping
  - groups
  - _self_
