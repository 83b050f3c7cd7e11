# Sea surface height of the Kuroshio current, 30 × 30 cells: a field for `zoo detect` (download).
name: kuroshio
shift: 0.0
start: 700
patch:
- 12
- 12
- 6
