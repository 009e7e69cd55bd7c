"""What every policy has, whatever its role: the part that all views share, and its memory."""
