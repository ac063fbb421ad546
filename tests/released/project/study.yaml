# The data are synthetic: force = 3 position + position². Only noisy.csv adds noise, of sd 0.05.
data: {path: field.csv, response: force, noise_sd: 0}
inputs:
  position: {bounds: [0, 1]}
parameters:
  slope: {bounds: [1, 6]}
plugins: [model.py]
report: false
