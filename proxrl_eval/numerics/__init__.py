"""Array functions and small fitted maps that know nothing of logs or estimators."""
