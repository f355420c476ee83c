"""From bytes to a plain table: text, Excel, FITS, QDP and JSON."""
