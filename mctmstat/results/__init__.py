"""What users get back: fits, bootstraps, and their summaries."""
