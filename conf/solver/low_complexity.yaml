method: low_complexity
