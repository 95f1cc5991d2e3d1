# Shared by every command: Hydra keeps no folders or logs of its own.
defaults:
  - housekeeping
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
