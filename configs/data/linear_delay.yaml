# Linear delay equation: many noisy trajectories with a memory of 100 steps.
name: linear_delay
paths: 2000
length: 2000
seed: 0
noise: 1.0
