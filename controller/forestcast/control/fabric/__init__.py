"""What is known of the network: datapaths, topology, inventory and endpoints."""
