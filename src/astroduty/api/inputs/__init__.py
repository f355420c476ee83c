"""From what the user passes to the chosen sources' counts or states."""
