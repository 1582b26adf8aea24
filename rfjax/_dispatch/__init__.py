"""What spans expansions and samplers: choosing between them, and drawing from either."""
