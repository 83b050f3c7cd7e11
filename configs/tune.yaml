# Search a model's settings on held-out data, then train the best.
#
# Examples:
#   zoo tune model=esn data=dengue trials=50 out=runs/tuned
#   zoo tune model=esn data=lienard objective=closed_loop horizon=5 sampler=gp jobs=2
#   zoo train config=runs/tuned/best.yaml
#
# The same command continues a study that was stopped, or adds trials to it. The search space is model.search;
# a model.KEY that you change stays fixed. data.KEY and trainer.KEY are as in `zoo train`.
defaults:
  - model: esn
  - data: lienard
  - trainer: default
  - _self_

trials: 50  # in all; the first has the default settings
objective: rmse  # rmse at the trained leads, closed_loop, extreme_rmse, brier or auc_pr
horizon: 10  # the steps of closed_loop
folds: 3  # rolling folds on a short series; 0 scores the validation range alone
sampler: tpe  # tpe, gp (a Gaussian process) or random
batch: 4  # trials proposed at once, and so the most that run in parallel
seed: 0  # of the models and the sampler
jobs: 1  # local processes
cluster: null  # or a Dask scheduler, as in tcp://HOST:8786
out: null  # the folder of the study; by default a new one under runs/
overwrite: false  # replace the study that out holds
