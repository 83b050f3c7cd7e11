# The authors' Rössler run: bursts of x3 from x1 and x2 (download).
name: rossler_published
