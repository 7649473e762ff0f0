"""What can be recorded for each point, and the stages that compute it."""
