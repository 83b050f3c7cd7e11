# Ornstein–Uhlenbeck process: many noisy trajectories that relax to a mean.
name: ou
paths: 1000
length: 4000
seed: 0
noise: 1.0
