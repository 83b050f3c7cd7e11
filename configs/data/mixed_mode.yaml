# Mixed-mode oscillations: many trajectories in which weak noise sets off spikes.
name: mixed_mode
paths: 1000
length: 4000
seed: 0
noise: 0.005
