"""Figures. They are built without pyplot, so no window opens and nothing global changes."""
