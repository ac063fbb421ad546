# Plumlee's linear problem, whose known truth suits `calframe convergence` and `calframe compare`
#
# The data are generated, not measured: 4x + x sin(5x) at 41 even points, with no noise.
# The L2 projection is slope = 3.565276647705.
data:
  path: field.csv
  response: y
  noise_sd: 0
truth: model.py:truth        # read only by `calframe convergence`
inputs:
  x: {bounds: [0, 1]}
parameters:
  slope: {bounds: [2, 6]}
simulator:
  function: model.py:line
field_surrogate:
  kernel: {family: matern, nu: 2.5, phi: 1}
  mean: zero                 # the paper's interpolant
