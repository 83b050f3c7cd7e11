# A periodically forced triple well kicked by filtered Lorenz-63 chaos: x crosses 1.
name: tristable
length: 10001
seed: 0
strength: 0.2
