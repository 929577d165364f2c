"""A dispatch that is secure: screen every outage, state the worst, and repeat."""
