"""The functions and the result that `scripnet.lab` exports."""
