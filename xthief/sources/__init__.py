"""`fetch`: prices and regressors from data services, by the name of a bidding zone."""
