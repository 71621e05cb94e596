"""What calibration and history matching share: measurements, and how the fit compares with them."""
