"""The commands, a file for each group. `cli/app.py` lists them."""
