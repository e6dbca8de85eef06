"""The likelihood, the update rules and the decision to stop."""
