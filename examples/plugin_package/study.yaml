# A simulator and a norm from an installed package
#
#   pip install ./examples/plugin_package
#   calframe run examples/plugin_package/study.yaml
#
# The data are synthetic: x^2 (3 - x) / 3 + 0.1 x at 21 even positions, without noise. The second
# term is shear, which the simulator leaves out.
data:
  path: field.csv
  response: deflection
  noise_sd: 0
inputs:
  position: {bounds: [0, 1]}
parameters:
  compliance: {bounds: [1, 4]}
simulator: {name: cantilever, length: 1}
norm: {name: tip_weighted, power: 2}
