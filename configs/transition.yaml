# Forecast whether, when and by which path a slow variable crosses a level.
#
# Examples:
#   zoo transition data=bistable_published origin=3690 horizon=400
#   zoo transition data=mine.csv data.target=x drift="x - x**3 + 0.5*cos(2*pi*t)" level=0
#   zoo transition data=may origin=440 horizon=100
#   zoo transition data=bistable evaluate=true
#
# The series is taken to follow x' = drift(x, t) + a fast, unknown forcing, which a committee of models forecasts.
# Where they cannot, or an estimated drift is changing, the forcing is taken as random.
# data= is your file, may, or bistable, tristable or tristable96, each also with _published. model= is the
# members' model, such as esn or desn, and model.KEY sets one of its settings.
defaults:
  - model: esn
  - optional committee@model: ${model}
  - data: file
  - _self_

drift: null  # a formula in x and t, or estimate; by default the data set's own, else estimated
driver: null  # a measured column with which the drift may change
level: null  # the value to cross, from either side; by default the data set's own
origin: null  # the last row that is read, counted from 0; by default the last of the data
horizon: 400  # steps after the origin
method: forcing  # langevin takes the forcing as random; the baselines are direct (x itself) and resampled (past forcing)
members: null  # 50, or 20 in an evaluation
paths: null  # random paths, where the forcing is partly random: 500, or 100 in an evaluation
history: null  # rows to learn from: at most 10,000, or 4,000 in an evaluation
rule: auto  # how the drift is averaged over a step: euler, trapezoid or quintic
noise: auto  # on the members' inputs in training, as a share of their deviation
evaluate: false  # instead, score the method and its baselines on many transitions and quiet windows
events: 40  # the transitions of an evaluation
leads: [5, 10, 25, 50, 100, 150, 200, 250, 300, 400]  # its steps from origin to crossing
slack: 50  # its horizon is the lead plus this
fits: 3  # the committees among which it shares the transitions
seed: 0  # of the committee; data.seed is that of the data
jobs: 1  # processes for the members; -1 for one a core
cluster: null  # the address of a Dask scheduler, to use instead
config: null  # a YAML file of settings, such as a run's config.yaml
out: null  # the folder to write; by default a new one under runs/
overwrite: false  # replace a run that out already holds
