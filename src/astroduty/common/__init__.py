"""What every layer shares: errors, messages, argument checks, safe text and files."""
