"""The options that several commands share, and how what people type in them is read."""
