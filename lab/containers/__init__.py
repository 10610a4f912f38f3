"""Images, the Docker engine, and Compose."""
