"""The estimators: each validates, delegates and keeps a result."""
