"""Public data sets. They belong to their authors and are fetched on first use."""
