defaults:
  - loan_schema
  - housekeeping
  - groups
  - _self_
