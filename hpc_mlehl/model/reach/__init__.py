"""How far correlations reach, estimated from the measured means along paths of bonds."""
