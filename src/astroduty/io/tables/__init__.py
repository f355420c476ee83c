"""What a table means: its columns, times, limits, bands and missions."""
