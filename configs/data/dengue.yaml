# Weekly dengue cases and rain in San Juan, 1990 to 2013 (download).
name: dengue
