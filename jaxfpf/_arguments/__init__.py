"""Users' values into arrays, or a refusal: containers, cells, limits and constraints."""
