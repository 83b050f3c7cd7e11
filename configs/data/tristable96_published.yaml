# The authors' run of the triple well under Lorenz-96: x crosses 1 at row 8239 (download).
name: tristable96_published
