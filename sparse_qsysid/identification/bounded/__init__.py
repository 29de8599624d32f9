"""The search under a known noise bound, and the proof that its order is least."""
