# Greenland ice core: δ¹⁸O and calcium by decade, with the onsets of 23 abrupt warmings (download).
name: ngrip
