"""The entry points, the records of fits, and what users get back: results, summaries and saved files."""
