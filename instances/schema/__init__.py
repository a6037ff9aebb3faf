"""What all records of an instance are made of: the types of their fields, the network and the horizon."""
