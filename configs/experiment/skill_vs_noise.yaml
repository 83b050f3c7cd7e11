# Skill against the noise on the test inputs; add data.train_noise=0.2 to see what training with noise buys.
command: compare
settings:
  data: rossler
  models: [ffnn, lstm, esn]
  seeds: 1
  sweep: data.test_noise
  values: [0.0, 0.05, 0.1, 0.2]
