"""The `data.*` keys that all data has."""

TRAINING_KEYS = ("leads", "test_size", "val_size", "train_size", "threshold", "tail", "train_noise", "test_noise")
TASK_KEYS = ("target", "inputs", "seed", "outliers", *TRAINING_KEYS)
