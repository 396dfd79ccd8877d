"""IGMP and MLD: a querier towards hosts, and a proxy towards routers (RFC 4605)."""
