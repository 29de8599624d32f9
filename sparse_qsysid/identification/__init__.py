"""The numerical method: arrays in, arrays out. Internal; nothing here is public."""
