# Find anomalies in series or in a gridded field.
#
# Examples:
#   zoo detect data=sensor.csv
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
normal: null  # the rows, or the fraction, at the start that are learned as normal and not scored; up to a third
horizon: null  # the steps of each rollout
short: null  # the window of errors that is judged; 5
long: null  # the window before it, that it is judged against; 100 or more
alarm: null  # a normality below this is an alarm; 0.01
gap: null  # alarms that are up to this far apart are one event; four horizons, or one in a field
joint: null  # true scores the mean error of all columns, rather than each by itself
window: null  # refit the readout on the last so many rows; 0 fits once, as is the default on your file
refit: null  # the rows between two refits; a tenth of the window
labels: null  # a column that is not 0 during known anomalies, to score the alarms against
tolerance: null  # how far from a label an alarm may lie and still find it; 0
tile: null  # the side of the pieces that a field is cut into, in cells; 12
overlap: null  # the cells round a tile that its model reads too; 2
jobs: null  # processes for the tiles; -1 for one a core
cluster: null  # the address of a Dask scheduler for the tiles
seed: 0  # of the model; data.seed is that of the data
out: null  # the run folder; by default a new one under runs/
overwrite: false  # replace a run that out already holds
