"""Self-tuning: the starting rules, a trial fit, and a coordinate search around it."""
