# Lorenz-63 with noise: many chaotic trajectories.
name: stochastic_lorenz
paths: 1000
length: 4000
seed: 0
noise: 3.0
