# Simulated weekly cases of respiratory, vector-borne, emerging and endemic diseases, in groups of regions.
name: outbreaks
count: 50
length: 416
seed: 0
