defaults:
  - score_schema
  - housekeeping
  - groups
  - _self_
