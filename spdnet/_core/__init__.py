"""What every floor shares. Import its modules one by one: some of them need no torch."""
