"""The distribution of a forecast, and how out-of-fold errors give one."""
