"""Where sketches are kept. No store knows one algorithm from another."""
