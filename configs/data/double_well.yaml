# Double well: many trajectories that noise drives from one well to the other.
name: double_well
paths: 2000
length: 4000
seed: 0
noise: 0.5
