"""Other people's files in, edges out."""
