"""The chart for any grammar: its rules are compiled into a plan, which one executor runs."""
