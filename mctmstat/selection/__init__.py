"""The one stage that chooses: whatever the options leave open is decided here, from the data."""
