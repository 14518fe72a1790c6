"""What a decision rests on: how scenarios differ from a baseline, and how policies fare over the draws."""
