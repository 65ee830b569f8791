"""The system model: scenarios, statistics, gains, channels and the precoder."""
