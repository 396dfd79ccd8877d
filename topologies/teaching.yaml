# Five switches on which the algorithms can be followed by hand. Links show delay / cost.
#
#                                          north (tv1)
#                                5 ms / 10 /   |
#   (cam) studio --- 4 ms / 2 --- core (nfv1)  | 60 ms / 3
#           |                    5 ms / 11 \   |
#           | 6 ms / 20                    south (tv2)
#           |                                  |
#   (nfv2) coast (tv3) ------ 60 ms / 12 ------+
#
# Under the 200 ms of teaching.request.json:
#   ca      cost 49  gives each receiver its own cheapest path from a server, so tv2 is fed from core.
#   pa      cost 41  sees that tv2 is cheaper to reach from tv1's switch.
#   refine  cost 30  also counts the dear feed to nfv2, and does without that server.
# Under 60 ms both slow links are out of reach. PA then gives CA's forest, and refine (48) sends the processed
# stream back through studio, over the link that also carries the raw one.
# tv4 is in no request: use it to try a join.

switches: [studio, core, north, south, coast]

links:
  - {a: studio, b: core, delay_ms: 4, cost: 2}
  - {a: core, b: north, delay_ms: 5, cost: 10}
  - {a: core, b: south, delay_ms: 5, cost: 11}
  - {a: north, b: south, delay_ms: 60, cost: 3}
  - {a: south, b: coast, delay_ms: 60, cost: 12}
  - {a: studio, b: coast, delay_ms: 6, cost: 20}

hosts:
  - {name: cam, switch: studio}
  - {name: tv1, switch: north}
  - {name: tv2, switch: south}
  - {name: tv3, switch: coast}
  - {name: tv4, switch: core}

servers:
  - {name: nfv1, switch: core, functions: [firewall, marker], delay_ms: 0.5, cost: 3}
  - {name: nfv2, switch: coast, functions: [firewall, marker], delay_ms: 0.5, cost: 3}
