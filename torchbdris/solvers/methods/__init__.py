"""What a paper would name, one method a file."""
