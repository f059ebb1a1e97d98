model: robust
