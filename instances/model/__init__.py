"""The instance and its solution, as the user states and reads them."""
