"""What is made of a projection's flows: summaries, breakdowns, attribution, tables, figures."""
