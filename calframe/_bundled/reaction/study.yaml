# An ODE for two reactions in a row, fitted to three experiments that share their rates
#
# The data are synthetic: the exact solution for k1 = 0.6 and k2 = 0.15, plus normal noise of
# standard deviation 0.02 from numpy.random.default_rng(0). Nothing was measured at time 0.
data:
  path: field.csv
  response: [A, B]
  group: experiment          # the model is called for each by itself, with all of its rows
inputs:                      # the model receives these, and the parameters, by name
  time:
  charge:
parameters:
  k1: {bounds: [0, .inf], initial: 1}
  k2: {bounds: [0, .inf], initial: 1}
derived:
  half_life: log(2) / k1
  peak_time: log(k1 / k2) / (k1 - k2)
simulator:
  function: model.py:batch
seed: 0
