"""Private. Limits, budgets, prices, the ledger and its reports."""
