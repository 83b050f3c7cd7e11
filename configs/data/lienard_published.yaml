# The authors' 50,000 maxima of the forced Liénard oscillator (download).
name: lienard_published
