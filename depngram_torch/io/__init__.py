"""Files: lines, tables, records and tensors, and writes that are whole or not at all."""
