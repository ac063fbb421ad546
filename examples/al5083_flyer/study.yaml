# Aluminium 5083 flyer plates: 11 parameters, 12 velocities, 1,000 hydrocode runs, no inputs
#
# Data: Walters et al. (2018), J. Appl. Phys., from the repository lanl/SEPIA (BSD-3).
# They are not included here: `data.source` says how to get them.
#
#   calframe run examples/al5083_flyer/study.yaml
#   calframe run examples/al5083_flyer/study.yaml estimator=bayes_ko
#
# The warning not_identifiable names the parameters that the data do not pin down. The posterior
# is a thin, curved valley with several arms, and takes a minute or two.
data:
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/al5083_flyer/field.csv
  source: >
    Save the Al_5083 example of github.com/lanl/SEPIA (BSD-3) as al5083_flyer/field.csv and
    al5083_flyer/runs.csv in a folder, with velocities in m/s and the column names in study.yaml,
    and set CALFRAME_DATA to that folder.
  response: [s104_V4, s104_V6, s104_V8, s104_V10,
             s105_V4, s105_V6, s105_V8, s105_V10,
             s106_V4, s106_V6, s106_V8, s106_V10]
  noise_sd: 0.1              # with the power below, a variance of 0.01 times the velocity
  noise_power: 0.5
parameters:                  # bounds default to the range of the runs
  a: {}
  b: {}
  c: {}
  x_n: {}
  x_m: {}
  vel1: {}
  vel2: {}
  vel3: {}
  G1: {}
  delta2: {}
  delta3: {}
simulator:
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/al5083_flyer/runs.csv
