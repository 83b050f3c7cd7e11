"""Running a fit: Lightning's Trainer, set up as the zoo needs it."""
