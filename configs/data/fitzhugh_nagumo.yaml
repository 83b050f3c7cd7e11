# 101 FitzHugh–Nagumo units: rare bursts of their mean voltage, from one unit, 10 steps ahead.
name: fitzhugh_nagumo
length: 1000000
seed: 0
coupling: 0.00128
