"""Point predictions of the next return, which Bagheri et al. (2023) feed to a VaR model."""
