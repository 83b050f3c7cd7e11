# Rössler attractor: bursts of x3, from x1 and x2, 60 steps ahead.
name: rossler
length: 100001
seed: 0
step: 0.05
a: 0.2
b: 0.2
c: 5.7
