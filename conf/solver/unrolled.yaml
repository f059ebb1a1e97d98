model: unrolled
