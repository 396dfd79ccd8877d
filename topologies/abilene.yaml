# Abilene, the Internet2 backbone of 2005.
#
# Sites and links: the Internet Topology Zoo (Knight, Nguyen, Falkner, Bowden and Roughan, 2011; CC BY 4.0),
# by way of TopoHub's topozoo/Abilene (Piotr Jurkiewicz). Delays are those of fibre along the great circle.
# The costs (one for each 100 km begun), hosts and servers are made up.

switches:
  - {name: new-york, latitude: 40.71, longitude: -74.01}
  - {name: chicago, latitude: 41.85, longitude: -87.65}
  - {name: washington, latitude: 38.9, longitude: -77.04}
  - {name: seattle, latitude: 47.61, longitude: -122.33}
  - {name: sunnyvale, latitude: 37.37, longitude: -122.04}
  - {name: los-angeles, latitude: 34.05, longitude: -118.24}
  - {name: denver, latitude: 39.74, longitude: -104.98}
  - {name: kansas-city, latitude: 39.11, longitude: -94.63}
  - {name: houston, latitude: 29.76, longitude: -95.36}
  - {name: atlanta, latitude: 33.75, longitude: -84.39}
  - {name: indianapolis, latitude: 39.77, longitude: -86.16}

links:
  - {a: new-york, b: chicago, delay_ms: 5.73, cost: 12}
  - {a: new-york, b: washington, delay_ms: 1.64, cost: 4}
  - {a: chicago, b: indianapolis, delay_ms: 1.32, cost: 3}
  - {a: washington, b: atlanta, delay_ms: 4.36, cost: 9}
  - {a: seattle, b: sunnyvale, delay_ms: 5.70, cost: 12}
  - {a: seattle, b: denver, delay_ms: 8.21, cost: 17}
  - {a: sunnyvale, b: los-angeles, delay_ms: 2.52, cost: 6}
  - {a: sunnyvale, b: denver, delay_ms: 7.52, cost: 16}
  - {a: los-angeles, b: houston, delay_ms: 11.04, cost: 23}
  - {a: denver, b: kansas-city, delay_ms: 4.46, cost: 9}
  - {a: kansas-city, b: houston, delay_ms: 5.21, cost: 11}
  - {a: kansas-city, b: indianapolis, delay_ms: 3.65, cost: 8}
  - {a: houston, b: atlanta, delay_ms: 5.64, cost: 12}
  - {a: atlanta, b: indianapolis, delay_ms: 3.44, cost: 7}

hosts:
  - {name: cam, switch: kansas-city}
  - {name: tv1, switch: new-york}
  - {name: tv2, switch: washington}
  - {name: tv3, switch: atlanta}
  - {name: tv4, switch: seattle}
  - {name: tv5, switch: sunnyvale}
  - {name: tv6, switch: los-angeles}
  - {name: tv7, switch: houston}

servers:
  - {name: nfv1, switch: indianapolis, functions: [firewall, marker], delay_ms: 0.5, cost: 4}
  - {name: nfv2, switch: denver, functions: [firewall, marker], delay_ms: 0.5, cost: 4}
  - {name: nfv3, switch: houston, functions: [firewall, marker], delay_ms: 0.5, cost: 6}
  - {name: shaper1, switch: kansas-city, functions: [shaper], delay_ms: 0.5, cost: 2}
  - {name: coder1, switch: chicago, functions: [transcoder], delay_ms: 0.5, cost: 8}
