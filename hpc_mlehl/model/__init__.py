"""What is fitted to what: parameters, data sets, the objective, its errors and its tests."""
