"""Policy studies: scenarios side by side, thresholds of outputs, summaries and scenario discovery."""
