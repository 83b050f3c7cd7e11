# Delayed oscillator of El Niño: many noisy trajectories with a memory of 600 steps.
name: enso_delay
paths: 2000
length: 4000
seed: 0
noise: 1.0
