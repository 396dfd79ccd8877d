"""What the network says of itself: links, delays, hosts and group members."""
