# Skill against the number of extreme events in the training range.
command: compare
settings:
  data: rossler
  models: [ffnn, lstm, esn]
  seeds: 1
  sweep: data.train_size
  values: [1000, 2500, 6000, 20000, 60000]
