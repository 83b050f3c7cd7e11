# Heavy-tailed noise: many trajectories that relax quickly from rare, large shocks.
name: heavy_tails
paths: 1000
length: 1000
seed: 0
noise: 1.0
freedom: 3.0
