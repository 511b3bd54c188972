"""Reading states and stored draws: their axes, their labels and their grouping into superchains."""
