# Resistance spot welding: 120 measured welds and 35 runs of a finite-element model
#
# Data: Bayarri et al. (2007), "A framework for validation of computer models", Technometrics 49,
# as `spotweldfield` and `spotweldmodel` in the R package SAVE (GPL).
# They are not included here: `data.source` says how to get them.
#
#   calframe run examples/spotweld/study.yaml
#   calframe run examples/spotweld/study.yaml -m estimator=l2,ko,modified_ko,ols
#   calframe run examples/spotweld/study.yaml surrogate=gpytorch norm=lp norm.p=1
#
# The L2 distance has two basins of similar depth, so read the other minima with the estimate.
data:
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/spotweld/field.csv
  source: >
    Export spotweldfield and spotweldmodel from the R package SAVE (GPL; CRAN) as
    spotweld/field.csv and spotweld/runs.csv in a folder, with the column names in study.yaml,
    and set CALFRAME_DATA to that folder.
  response: diameter
  noise_sd: estimate
inputs:
  load: {bounds: [4.0, 5.3]}
  current: {bounds: [21, 29]}
  thickness: {levels: [1, 2]}
parameters:
  tuning: {bounds: [0.8, 8.0]}
simulator:
  name: table
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/spotweld/runs.csv
seed: 0
