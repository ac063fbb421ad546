# HYMOD, a rainfall-runoff model with five stores, against five years of daily discharge.
# The first year has no discharge, and warms the stores up.
# The data are not part of calframe: see docs/accuracy.md for their source.
data:
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/hymod/field.csv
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
