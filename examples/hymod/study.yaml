# HYMOD, a rainfall-runoff model with five stores, against four years of daily discharge
#
# A year with no discharge comes first, and warms the stores up.
# Data: the HYMOD example of the Python package spotpy (MIT).
# They are not included here: `data.source` says how to get them.
#
#   calframe run examples/hymod/study.yaml
#   calframe run examples/hymod/study.yaml estimator=l2
data:
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/hymod/field.csv
  source: >
    Save hymod_input.csv of the Python package spotpy (MIT; github.com/thouska/spotpy),
    unchanged, as hymod/field.csv in a folder, and set CALFRAME_DATA to that folder.
  response: discharge
  columns:
    date: Date
    rain: "rainfall[mm]"
    evaporation: "TURC [mm d-1]"
    discharge: "Discharge[ls-1]"
inputs:
  date: {unit: day, format: "%d.%m.%Y"}
  rain:
  evaporation:
parameters:
  cmax: {bounds: [1, 500]}
  bexp: {bounds: [0.1, 2]}
  alpha: {bounds: [0.1, 0.99]}
  Ks: {bounds: [0.001, 0.1]}
  Kq: {bounds: [0.1, 0.99]}
simulator:
  function: model.py:hymod
estimator: ols
