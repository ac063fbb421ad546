# Every study lies on top of this file. A component's defaults stand in its class.
defaults:
  - simulator: python
  - surrogate: auto
  - field_surrogate: auto
  # Unset means L2 for the estimator l2. The other estimators refuse a norm.
  - norm: null
  - estimator: l2
  # Unset means auto for the estimator l2, and normal for the others.
  - noise: null
  - executor: serial
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  job:
    chdir: false
  # Empty means a new folder under output_dir.
  run:
    dir: ""
  sweep:
    dir: ""
