# Kuramoto–Sivashinsky: a chaotic field on a ring of 64 points; try model.neighbours=16.
name: kuramoto_sivashinsky
length: 25000
seed: 0
step: 0.25
size: 22.0
points: 64
