"""The output folder: results, checkpoints and guards."""
