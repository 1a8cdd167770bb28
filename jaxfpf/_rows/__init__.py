"""One row as every filter meets it: beliefs, the gap, the reading and the gate."""
