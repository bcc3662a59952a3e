"""What is measured: losses with their parameters and batches."""
