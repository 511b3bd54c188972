"""Reading a user's model: its variables, their supports and its density."""
