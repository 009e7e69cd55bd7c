"""What several built-in policies are made of: sharing out room, booking steps, and a swarm."""
