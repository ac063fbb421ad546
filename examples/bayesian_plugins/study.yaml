# A line through data with a daily cycle that the line lacks. The data are synthetic:
# y = 2 day + 0.5 sin(2π day), with noise of sd 0.1.
#
#   calframe run examples/bayesian_plugins/study.yaml
#   calframe run examples/bayesian_plugins/study.yaml estimator.sampler=emcee   # needs emcee
plugins: [plugins.py]
data: {path: field.csv, response: y}
inputs: [day]
parameters:
  slope: [0, 5]
simulator: {function: "model.py:line"}
estimator:
  name: bayes_ko
  discrepancy: {name: periodic, period: 1}
