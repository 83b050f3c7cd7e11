# Forecast the steps after the data's end, as CSV on standard output.
#
# Examples:
#   zoo predict checkpoint=lstm-dengue data=cases.csv horizon=8
#   zoo predict checkpoint=runs/mine/model.ckpt data=dengue horizon=8 level=0.8
#   zoo predict checkpoint=lstm-dengue data=dengue horizon=12 quantiles=[0.1,0.5,0.9] threshold=60
#   zoo predict checkpoint=lstm-dengue data=dengue horizon=26 peak=true
#
# data= is your file, or a name from `zoo list`. Where its columns have other names than the model's, give them
# with data.target or data.inputs.
defaults:
  - data: file
  - _self_

checkpoint: null  # a model.ckpt, a run folder, or the name of a pretrained model
horizon: null  # steps ahead; by default the longest lead that the model was trained for
level: 0.9  # the share of outcomes that lower and upper should enclose
quantiles: null  # levels such as [0.05,0.5], which add the columns q0.05 and q0.5
threshold: null  # what counts as extreme, instead of the fitted value
peak: false  # give the height and the time of the peak within the horizon instead
format: table  # or hub, for the hubverse's long table of quantiles, by default 23
hub_target: null  # the hub's name for the target, such as "wk inc flu hosp"
out: null  # a file to write instead
overwrite: false  # replace that file
