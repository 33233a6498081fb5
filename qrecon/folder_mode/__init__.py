"""`qrecon folder`: inbox.py submits each file that appears, and outbox.py writes its result."""
