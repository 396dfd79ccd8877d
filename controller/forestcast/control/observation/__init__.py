"""What streams really meet: loss, MTU, the delay of servers, silent sources, and multicast that no one claims."""
