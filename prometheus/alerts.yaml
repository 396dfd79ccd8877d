# Example alert rules. Add this file to `rule_files` in prometheus.yml, and tune each `for` to your streams.
groups:
  - name: forestcast
    rules:
      - alert: ForestcastSessionNotActive
        expr: forestcast_session_active == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Session {{ $labels.session }} ({{ $labels.group }}) does not serve all its receivers in time"
          description: "`forestcast session trace {{ $labels.session }}` shows where."

      - alert: ForestcastSessionLosesPackets
        expr: forestcast_session_loss_ratio > 0.01
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A receiver of session {{ $labels.session }} loses {{ $value | humanizePercentage }} of the stream"

      - alert: ForestcastSourceSilent
        expr: forestcast_session_sending == 0 and forestcast_session_receivers > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} sends nothing to {{ $labels.group }}"
          description: "The session's notices say whether the group arrives in some other way."

      - alert: ForestcastSessionNearItsBound
        expr: forestcast_session_headroom_seconds < 0.0005 and forestcast_session_active == 1
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "A receiver of session {{ $labels.session }} is within half a millisecond of its bound"

      - alert: ForestcastLinkLossy
        expr: forestcast_link_loss_ratio > 0.01
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link between {{ $labels.a }} and {{ $labels.b }} loses {{ $value | humanizePercentage }}"

      - alert: ForestcastLinkDown
        expr: forestcast_link_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link between {{ $labels.a }} and {{ $labels.b }} is down"

      - alert: ForestcastUnclaimedMulticast
        expr: forestcast_unclaimed_streams > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $value }} multicast streams arrive that no session claims"

      - alert: ForestcastStoreFailing
        expr: forestcast_store_ok == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The state cannot be stored, so changes are refused"

      - alert: ForestcastNoLeader
        expr: absent(forestcast_leader == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No controller is acting, so nothing is repaired"
