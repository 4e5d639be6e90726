"""What the masters of a reactor temperature cascade share, and their calorimetry."""
