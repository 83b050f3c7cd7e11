"""Warnings of rare transitions in a slow variable, x' = F(x, t) + f(t), from a forecast of its fast forcing f.

After Lim, Giorgini, Moon and Wettlaufer, "Predicting rare events in multiscale dynamical systems using machine
learning".
"""
