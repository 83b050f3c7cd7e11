# Multiplicative noise: many trajectories whose noise grows with their level.
name: multiplicative_noise
paths: 1000
length: 1000
seed: 0
noise: 0.5
