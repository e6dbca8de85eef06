"""Where patches lie and which operators they own."""
