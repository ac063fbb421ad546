# An exponential decay fitted to noisy data that it does not quite describe
#
# The data are synthetic: 2 exp(-1.3 t) + 0.15 sin(6 t) at 41 even times, plus normal noise of
# standard deviation 0.03 from numpy.random.default_rng(0).
data:
  path: field.csv            # paths are relative to this file
  response: level
  noise_sd: estimate         # or 0 for exact data, a number, or a column's name
inputs:                      # the columns of x, in the order the model receives them
  time: {bounds: [0, 2]}
parameters:                  # the entries of theta, in order
  amplitude: {bounds: [0.5, 4]}
  rate: {bounds: [0.2, 3]}
simulator:
  function: model.py:decay
# design: {runs: 120}        # for a slow model: run it this often and use a surrogate
seed: 0
