# The weekly percentage of visits for influenza-like illness in US regions, 2010 to 2023 (download).
name: ilinet
pandemic: false
week_end: false
