# Find anomalies in series or in a gridded field.
#
# Examples:
#   zoo detect data=sensor.csv
#   zoo detect data=sensor.csv budget=20000 out=runs/sensor
#   zoo detect resume=runs/sensor alarm_status=3
#   zoo detect data=mackey_glass data.anomaly=0.05
#   zoo detect data=sensor.csv data.target=load normal=2000 window=1000
#   zoo detect checkpoint=desn-mackey-glass data=mackey_glass data.anomaly=0.05
#   zoo detect data=ocean.nc data.target=ssh data.resample=2 jobs=2
#
# data= is your file, or a name from `zoo list`. A .npy file [time, y, x] or a NetCDF file is a field. Without
# data.target, every column of numbers is scored. Lengths are in rows; null follows from the data.
defaults:
  - model: esn
  - data: file
  - trainer: default
  - _self_

checkpoint: null  # a fitted model to use instead of fitting one: a path, or the name of a pretrained model
normal: null  # the rows, or the fraction, at the start that are learned as normal and not scored; up to 300
horizon: null  # the steps of each rollout
budget: null  # at most one false event in so many rows; 5000
alarm: null  # a normality below this is an alarm; 50 / budget, which is 0.01
score: null  # calibrated, or thesis, as for a field and wherever short, long or joint is given
short: null  # of the thesis's score: the window of errors that is judged; 5
long: null  # the window before it, that it is judged against; 100 or more
gap: null  # alarms that are up to this far apart are one event; four horizons, or one in a field
joint: null  # of the thesis's score: true scores the mean error of all columns, rather than each by itself
relearn: null  # fit the model again as the series grows; true for the calibrated score without window or checkpoint
window: null  # instead refit the readout on the last so many rows; 0 fits once
refit: null  # the rows between two refits; a tenth of the window
labels: null  # a column that is not 0 during known anomalies, to score the alarms against
tolerance: null  # how far from a label an alarm may lie and still find it; 0
tile: null  # the side of the pieces that a field is cut into, in cells; 12
overlap: null  # the cells round a tile that its model reads too; 2
jobs: null  # processes for the tiles; -1 for one a core
cluster: null  # the address of a Dask scheduler for the tiles
resume: null  # a run folder to go on from: only rows that are new in its data, or in data=, are scored
accept: null  # with resume: true, or a column, takes what the open events show as the new normal
alarm_status: 0  # the exit status if a row that this command scored is an alarm
seed: 0  # of the model; data.seed is that of the data
out: null  # the run folder; by default a new one under runs/
overwrite: false  # replace a run that out already holds
