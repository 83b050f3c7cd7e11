# A double well kicked by fast Lorenz-63 chaos: x crosses 0.
name: bistable
length: 10001
seed: 0
strength: 0.16
