"""The state, as well as the sensors and the nominal model allow. Controllers and observations share this."""
