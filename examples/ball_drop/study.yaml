# Balls dropped with drag: 12 fall times, and 80 runs that are each a curve over the height
#
# Data: synthetic, by the authors of SEPIA, from the repository lanl/SEPIA (BSD-3).
# They are not included here: `data.source` says how to get them.
#
#   calframe run examples/ball_drop/study.yaml
#   calframe run examples/ball_drop/study.yaml -m estimator=l2,ko,ols,bayes_ko
data:
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/sepia_ball_drop/field.csv
  source: >
    Save the ball-drop example of github.com/lanl/SEPIA (BSD-3) as sepia_ball_drop/field.csv
    and sepia_ball_drop/runs.csv in a folder, with the column names in study.yaml, and set
    CALFRAME_DATA to that folder.
  response: time
  noise_sd: time_sd
inputs:
  radius: {}
  rho_ball: {}
  height: {}
domain: points               # four balls do not fill a box of radius and density
parameters:
  C: {bounds: [0.2, 2]}
  g: {bounds: [8, 12]}
simulator:
  path: ${oc.env:CALFRAME_DATA,../../../shared/data}/sepia_ball_drop/runs.csv
  columns:
    time: "t_h{height}"      # the columns t_h0 to t_h100
estimator: bayes_ko
