"""Finding where data departs from its forecasts, after Heim, "Automated anomaly detection in chaotic time series"."""
