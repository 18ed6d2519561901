"""What users do to a deployment: send, end, result, inspect and reset."""
