"""What users do to a deployment: send, end, result, check, inspect and reset."""
