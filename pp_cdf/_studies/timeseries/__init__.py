"""Time steps that are solved one by one."""
