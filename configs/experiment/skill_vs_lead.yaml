# Skill against the lead time, for Rössler's bursts from partial observations.
command: compare
settings:
  data: rossler
  models: [ffnn, lstm, esn]
  seeds: 1
  sweep: data.leads
  values: [20, 60, 150, 300, 600]
