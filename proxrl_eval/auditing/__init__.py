"""What a known model says about an estimator, exactly."""
