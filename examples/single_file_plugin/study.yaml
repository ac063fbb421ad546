# A simulator and a norm from one file beside the study, with nothing to install
#
#   calframe run examples/single_file_plugin/study.yaml
#
# The data are synthetic: a stiffening spring, 3 x + x^2, at 21 even extensions, without noise.
plugins: [my_plugin.py]
data:
  path: field.csv
  response: force
  noise_sd: 0
inputs:
  extension: {bounds: [0, 1]}
parameters:
  stiffness: {bounds: [1, 6]}
simulator: spring
norm: {name: bias_penalty, penalty: 4}
