# Write a simulated system to a CSV or NPZ file.
#
# Examples:
#   zoo simulate data=rossler out=rossler.csv
#   zoo simulate data=lienard data.length=5000 data.seed=1 out=maxima.npz
defaults:
  - data: lienard
  - _self_

out: null  # the file: .csv, or .npz with one array a column; for a field, .npy [time, y, x]
overwrite: false  # replace that file
