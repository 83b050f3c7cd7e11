# The authors' run of the triple well under Lorenz-63: x crosses 1 at row 9616 (download).
name: tristable_published
