# Example Prometheus rules for a Phalanx replica. They expect /metrics to be scraped under the job "phalanx".
groups:
  - name: phalanx
    rules:
      - alert: PhalanxReplicaDown
        expr: up{job="phalanx"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: PhalanxNoQuorum
        expr: phalanx_ready == 0 and phalanx_recovering == 0 unless phalanx_joining == 1 unless ignoring(role) phalanx_role{role!="member"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has too few links to order. Run phalanx status."

      # Held-back commands wait for their own proposer, and are no sign of a stall.
      - alert: PhalanxOrderingStalled
        expr: >-
          min_over_time((phalanx_pending_commands - phalanx_held_back_commands)[2m:15s]) > 0
          and changes(phalanx_position[2m]) == 0 unless phalanx_joining == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Commands wait at {{ $labels.instance }}, and none commits. Run phalanx status."

      - alert: PhalanxConflictingMessages
        expr: phalanx_conflicts > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} holds proof that a replica signed conflicting messages. See /v1/conflicts."

      - alert: PhalanxJoinStalled
        expr: phalanx_joining == 1 and changes(phalanx_join_fetched_bytes[5m]) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} needs a snapshot, and gets no further. Run phalanx status."

      # Pruning often waits a while for the next snapshot, of which there is at least one a day under load.
      - alert: PhalanxPruningHeld
        expr: phalanx_pruning_held == 1 and delta(phalanx_database_used_bytes[1h]) > 0 and changes(phalanx_oldest_position[1h]) == 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps more than its retention, and grows. Run phalanx status."

      - alert: PhalanxPeerDown
        expr: phalanx_peer_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no link to replica {{ $labels.peer }}."

      # A peer reports once a second, so under load it always seems a little behind.
      - alert: PhalanxPeerBehind
        expr: phalanx_peer_lag_positions > on (job, instance) group_left 100 + 10 * deriv(phalanx_position[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.peer }} is far behind {{ $labels.instance }}."

      - alert: PhalanxClockOffset
        expr: abs(phalanx_peer_clock_offset_seconds) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clocks of {{ $labels.instance }} and replica {{ $labels.peer }} differ by over a second."

      - alert: PhalanxAgreedTimeAhead
        expr: phalanx_agreed_time_ahead_seconds > 5
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Agreed time is ahead of the clock of {{ $labels.instance }}. Run phalanx status."

      - alert: PhalanxDamagedRecords
        expr: phalanx_damaged_records > 0
        labels: { severity: critical }
        annotations:
          summary: "The database of {{ $labels.instance }} is damaged. Run phalanx status."

      - alert: PhalanxLogLinesDropped
        expr: increase(phalanx_log_lines_dropped_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write all of its log."

      # The wait for a leader is tens of milliseconds, so any short pause can cost a round. Only their share matters.
      - alert: PhalanxRoundTimeouts
        expr: >-
          increase(phalanx_round_timeouts_total[5m]) > 10
          and increase(phalanx_round_timeouts_total[5m]) > 0.02 * delta(phalanx_round[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over one round in fifty times out at {{ $labels.instance }}. Look for a slow replica, or a tuning.roundTimeoutMs that is too low."

      - alert: PhalanxSlowDisk
        expr: histogram_quantile(0.99, rate(phalanx_sync_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "One sync in a hundred takes over 100 ms at {{ $labels.instance }}."

      - alert: PhalanxShedsLoad
        expr: >-
          sum without (reason) (rate(phalanx_refusals_total{reason=~".*-full|.*-share|too-many-.*"}[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing clients for lack of room."
