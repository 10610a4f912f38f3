"""Moving a sealed result: through the broker, over a direct connection, or by a user's function."""
