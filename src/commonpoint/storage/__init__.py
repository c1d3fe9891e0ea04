"""Our own files: checkpoints and saved results."""
