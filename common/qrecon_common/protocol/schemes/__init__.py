"""What each scheme of error correction may say about a frame, and what that is charged."""
