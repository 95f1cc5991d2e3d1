defaults:
  - loan_schema
  - data: panel
  - _self_
  - common
