"""The paper's claims, each with a prediction, a measurement and a verdict: `ssmc reproduce`."""
