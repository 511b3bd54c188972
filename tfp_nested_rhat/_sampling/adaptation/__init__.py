"""What is learned from the chains. An adaptation owns its options and its state, and moves no chain."""
