"""The buyer's side: searching, downloading and saving."""
