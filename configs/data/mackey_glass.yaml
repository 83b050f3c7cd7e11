# Mackey–Glass delay equation; data.anomaly=0.05 injects labelled anomalies.
name: mackey_glass
length: 12000
seed: 0
anomaly: 0.0
