# An external program with a text input deck: heat conduction in a rod
#
# The data are synthetic: solver.py with diffusivity 34, loss 0.003, 300 cells and 6000 steps, read
# every 15 s from 15 to 600, plus normal noise of standard deviation 0.2 from
# numpy.random.default_rng(0).
defaults:
  - calframe
  - override simulator: command
  - _self_
data:
  path: field.csv
  response: temperature
  noise_sd: estimate
inputs:
  time: {bounds: [15, 600]}                # s
parameters:
  diffusivity: {bounds: [20, 50]}          # mm²/s
  loss: {bounds: [0.001, 0.006]}           # 1/s
simulator:
  command: ["{python}", solver.py, rod.deck]   # {python} is the interpreter that runs calframe
  templates: [rod.deck.j2]                     # rendered into each run's folder as rod.deck
  timeout: 120
design: {per_run: curve}                       # runs close in on the best fit, and then stop
seed: 0
