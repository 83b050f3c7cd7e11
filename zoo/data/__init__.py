"""The data as a model meets it: the context of a forecast, transforms, covariates and origins."""
