"""The sharer's side: listing files, answering searches and selling pieces."""
