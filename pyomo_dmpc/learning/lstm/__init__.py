"""Unit models that are LSTM networks."""
