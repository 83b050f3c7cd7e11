"""The `data.*` keys that all data has."""

_SPLIT_KEYS = ("leads", "test_size", "val_size", "train_size")
TRAINING_KEYS = (*_SPLIT_KEYS, "threshold", "tail", "train_noise", "test_noise", "known", "related", "scale")
TASK_KEYS = ("target", "inputs", "seed", "outliers", *TRAINING_KEYS)
