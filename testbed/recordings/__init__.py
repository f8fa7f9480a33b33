"""Studies on recorded data, and alarms scored against labels."""
