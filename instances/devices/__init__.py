"""One module for each kind of device. `contract` says what such a module provides, and `catalog` lists them."""
