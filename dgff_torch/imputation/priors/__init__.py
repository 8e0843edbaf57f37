"""What an `Imputer` may believe about its signals, and how it chooses."""
