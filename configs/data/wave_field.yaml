# Travelling waves round an island, which speed up within a disc: a field for `zoo detect`.
name: wave_field
length: 900
size: 40
seed: 0
change: 0.5
noise: 0.05
