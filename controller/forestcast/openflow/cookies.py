"""What marks a rule as Forestcast's, and where its rules rank in table 0."""

from forestcast.rules.entries import COOKIE_PREFIX

# A cookie is the prefix (16 bits), its kind (16 bits), and a session's number (32 bits).
OURS = COOKIE_PREFIX << 48
STANDING = OURS | 0x1 << 32
BLOCK = OURS | 0x2 << 32
RESTING = OURS | 0x3 << 32
SESSION = OURS | 0x4 << 32
TAGGED = SESSION
UNTAGGED = SESSION | 0x1 << 32
UNICAST = OURS | 0x10 << 32

OURS_MASK = 0xFFFF << 48
KIND_MASK = 0xFFFFFFFF << 32
SESSION_KINDS_MASK = 0xFFFFFFFE << 32
NUMBER_MASK = 0xFFFFFFFF

# Each rule that feeds the controller has its block rule one step above it. 0xFFFF is left to `ryu.topology`.
PROBE_PRIORITY = 0xFF40
CONTROL_PRIORITY = 0xFF30
ADDRESSED_PRIORITY = 0xFF20
SERVER_PROBE_PRIORITY = 0xFF18
SESSION_PRIORITY = 0xFF10
RESENT_PROBE_PRIORITY = 0xFF02
RESTING_PRIORITY = 0xFF01
DROP_PRIORITY = 0xFF00
LEARNING_PRIORITY = 0
