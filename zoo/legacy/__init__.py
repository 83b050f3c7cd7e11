"""What only checkpoints of earlier formats need. Nothing but `zoo.storage` imports it."""
