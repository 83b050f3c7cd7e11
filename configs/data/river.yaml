# Daily flow of the Piscataquis, Maine, with rain and temperature, 1980–2014 (download).
name: river
