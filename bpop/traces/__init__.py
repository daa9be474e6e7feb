"""Traces: reading them, reducing them to what the model sees, and making synthetic ones."""
