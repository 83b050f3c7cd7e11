"""The distribution of a forecast, and how held-out errors give one."""
