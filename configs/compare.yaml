# Rank models over several seeds, beside the baselines.
#
# Examples:
#   zoo compare data=dengue models=[esn,lstm,ensemble] seeds=5 out=runs/dengue
#   zoo compare runs=runs
#   zoo compare experiment=skill_vs_lead
#
# Runs that out already holds are not trained again. data.KEY and trainer.KEY are as in `zoo train`.
defaults:
  - data: file
  - trainer: default
  - _self_

models: [ffnn, lstm, esn]  # names, or settings as in "[esn,{name:esn,units:200}]"
seeds: 3  # how many, or a list
runs: null  # rank the finished runs under this folder instead of training
sweep: null  # a key of the data to vary, such as data.leads, over
values: null  # these values
jobs: 1  # local processes
cluster: null  # or a Dask scheduler, as in tcp://HOST:8786
out: null  # by default a new folder under runs/, or the folder that runs names
