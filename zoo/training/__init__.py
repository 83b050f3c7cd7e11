"""The fit, its steps, and Lightning's Trainer as the zoo sets it up."""
