"""What interrupts a smooth solution: jumps, switches in time, and switching surfaces."""
