"""Real-time quality monitor for wearable ECG patches."""
