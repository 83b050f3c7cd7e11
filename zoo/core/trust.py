"""Keeping as much of what was learned as the validation range can vouch for."""


def trusted_share(gain: float, chance: float) -> float:
    """The share to keep of a change that lowers the validation loss by the relative `gain`, where luck gives `chance`.

    >>> trusted_share(-0.1, 0.05), trusted_share(0.05, 0.05), trusted_share(0.95, 0.05)
    (0.0, 0.5, 0.95)
    """
    gain = max(gain, 0.0)
    return gain / (gain + chance)
