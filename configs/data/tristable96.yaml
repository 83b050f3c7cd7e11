# A periodically forced triple well kicked by one of 36 Lorenz-96 sites: x crosses 1.
name: tristable96
length: 10001
seed: 0
strength: 0.4
