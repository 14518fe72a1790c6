"""What is searched: variables, and the cost or objectives of their values. One file for each way to pose that."""
