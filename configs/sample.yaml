# Draw possible futures from a model, as an NPZ file.
#
# Examples:
#   zoo sample checkpoint=runs/mine data=cases.csv horizon=52 paths=1000 out=paths.npz
#   zoo sample checkpoint=runs/well data=double_well horizon=2500 paths=10000 seed=1 out=paths.npz
#
# The file holds `paths` as [path, time, target] in the data's units, with `target`, `time` and, for many series,
# each path's `id`. Paths follow the end of your data; for a stochastic system from `zoo list` they start with each
# trajectory's test range. data.test_size sets how far before the end they start.
defaults:
  - data: file
  - _self_

checkpoint: null  # a model.ckpt, a run folder, or the name of a pretrained model
horizon: null  # steps in a path; by default the test range's, or else 100
paths: null  # in all, taking the series in turn; by default one for each of many series, and 100 for a single one
seed: 0  # the same seed gives the same paths
out: null  # the .npz file; by default paths.npz in a new folder under runs/
overwrite: false  # replace that file
