"""Process infrastructure: resource budgets, parallel execution, signals, atomic output and reports."""
