# format_version: 1
# Paths are relative to '/tmp/project'
simulator:
  name: python
  function: model.py:failing
surrogate:
  name: auto
field_surrogate:
  name: auto
estimator:
  name: l2
noise:
  name: normal
executor:
  name: serial
data:
  path: noisy.csv
  response: force
  noise_sd: estimate
inputs:
  position:
    bounds:
    - 0
    - 1
parameters:
  slope:
    bounds:
    - 1
    - 6
plugins:
- model.py
report: false
output_dir: /tmp/project/outputs
