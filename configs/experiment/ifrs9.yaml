# @package _global_
# Default at 90 days past due, as IFRS 9 presumes.
data:
  default_at: 90
