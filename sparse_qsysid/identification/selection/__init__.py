"""Which structure: order, delay, disturbance and feedback."""
