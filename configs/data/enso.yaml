# Weekly sea surface temperature in the four Niño regions, 1990 to 2021 (download).
name: enso
