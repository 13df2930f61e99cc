"""The trust-region loop and its interchangeable parts. Nothing here knows where a pass is computed."""
