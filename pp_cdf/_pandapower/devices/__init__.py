"""Devices that act by themselves. Each module states one kind; `registry` lists them."""
