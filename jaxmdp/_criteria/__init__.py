"""What a solve optimises. A criterion is one class in one file, and serves both engines."""
