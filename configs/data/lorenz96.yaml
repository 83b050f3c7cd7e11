# Lorenz-96: a ring of 40 sites; try model.neighbours=4.
name: lorenz96
length: 25000
seed: 0
step: 0.05
sites: 40
forcing: 8.0
