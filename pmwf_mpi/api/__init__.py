"""The public Python functions, and what they share with the commands."""
