"""What the commands print: words, tables and progress."""
