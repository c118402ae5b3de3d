"""`data.tokenizer=learned`: word ends and multiword tokens, learned from given trees."""
