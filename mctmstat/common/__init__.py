"""What every part uses: array helpers, errors, the progress bar and threads."""
